// Searches and pages through a list, so that thousands of items cost no more than a screenful.

import { h, show } from "./dom.js";
import { count } from "./format.js";
import { empty } from "./parts.js";

/** @import { Child } from "./dom.js" */
/** @import { Reading } from "./types.js" */

/**
 * @param {string} summary
 * @param {(() => void) | false} previous
 * @param {(() => void) | false} next
 */
function pager(summary, previous, next) {
  // A button that is `disabled` would lose the focus.
  const button = (/** @type {string} */ name, /** @type {(() => void) | false} */ onclick) =>
    h(
      "button",
      { class: "quiet", "data-key": name, "aria-disabled": String(!onclick), onclick },
      name,
    );
  const buttons = h("div", { class: "row" }, button("Previous", previous), button("Next", next));
  return (previous || next) && h("div", { class: "row pager" }, summary, buttons);
}

/** The search and the page are kept in the address, so they survive a reload and Back. */
export class Listing {
  #page;
  #size;
  #draw;

  /**
   * @param {string} hint What can be searched for.
   * @param {number} size Items on a page.
   * @param {() => void} draw
   */
  constructor(hint, size, draw) {
    this.#size = size;
    this.#draw = draw;
    const oninput = () => this.turnTo(0);
    this.search = h("input", { type: "search", placeholder: hint, "aria-label": hint, oninput });
    const kept = new URLSearchParams(location.hash.split("?")[1]);
    this.search.value = kept.get("find") ?? "";
    this.#page = Math.max(0, Math.trunc(Number(kept.get("page"))) - 1) || 0;
  }

  /** @param {number} page */
  turnTo(page) {
    this.#page = page;
    const kept = new URLSearchParams();
    if (this.search.value) kept.set("find", this.search.value);
    if (page > 0) kept.set("page", String(page + 1));
    history.replaceState(null, "", location.hash.split("?")[0] + (kept.size > 0 ? `?${kept}` : ""));
    this.#draw();
  }

  /**
   * @template Item
   * @param {Item[]} all
   * @param {(item: Item) => string} textOf
   */
  select(all, textOf) {
    const wanted = this.search.value.trim().toLowerCase();
    const found = all.filter((item) => textOf(item).toLowerCase().includes(wanted));
    const last = Math.max(0, Math.ceil(found.length / this.#size) - 1);
    const page = Math.min(this.#page, last);
    const start = page * this.#size;
    const items = found.slice(start, start + this.#size);
    const controls = pager(
      `${count(start + 1)}–${count(start + items.length)} of ${count(found.length)}`,
      page > 0 && (() => this.turnTo(page - 1)),
      page < last && (() => this.turnTo(page + 1)),
    );
    return { items, controls };
  }
}

/**
 * A view of one list from the API.
 *
 * @template Item
 * @param {object} plan
 * @param {Element} plan.heading
 * @param {string} plan.hint What can be searched for.
 * @param {number} plan.pageSize
 * @param {Element} [plan.above] Stands between the heading and the search.
 * @param {(reading: Reading) => Promise<Item[]>} plan.load
 * @param {(item: Item) => string} plan.textOf What a search looks in.
 * @param {(page: Item[]) => Child} plan.draw
 * @param {string} plan.whenEmpty
 * @returns {import("./types.js").View}
 */
export function listView({ heading, above, hint, pageSize, load, textOf, draw, whenEmpty }) {
  const listing = new Listing(hint, pageSize, redraw);
  const body = h("div", { class: "stack" });
  /** @type {Item[] | undefined} */
  let all;
  let asked = 0;

  function redraw() {
    if (!all) return;
    const { items, controls } = listing.select(all, textOf);
    const nothing = empty(all.length > 0 ? "Nothing fits this search." : whenEmpty);
    show(body, items.length > 0 ? draw(items) : h("div", { class: "card" }, nothing), controls);
  }

  /** @param {Reading} reading */
  async function refresh(reading) {
    // An answer that was overtaken by a later one is out of date.
    const turn = ++asked;
    const loaded = await load(reading);
    if (turn !== asked) return;
    all = loaded;
    redraw();
  }

  const search = h("div", { class: "row" }, listing.search);
  return { elements: [heading, ...(above ? [above] : []), search, body], refresh };
}
