// The pieces that views are made of.

import { messageOf } from "./api.js";
import { h, show } from "./dom.js";

/** @import { Child, Leaf } from "./dom.js" */
/** @typedef {"good" | "warn" | "bad" | "accent" | "second" | "plain"} Tone */

/**
 * @template Row
 * @typedef {[title: string, cell: (row: Row) => Child, look?: "number" | "wraps"]} Column
 */

/**
 * @param {string} title
 * @param {Child} about
 */
export function heading(title, about) {
  return h("div", {}, h("h1", { tabindex: -1 }, title), h("p", { class: "faint" }, about));
}

/**
 * @param {Child} title
 * @param {Child} aside
 * @param {...Child} content
 */
export function card(title, aside, ...content) {
  const header = h(
    "header",
    {},
    h("h2", { class: "row" }, title),
    h("div", { class: "row faint" }, aside),
  );
  return h("section", { class: "card" }, header, ...content);
}

/**
 * @param {Tone} tone
 * @param {string} text
 */
export function badge(tone, text) {
  return h("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {Tone} tone
 * @param {string} title
 * @param {...Child} content
 */
export function notice(tone, title, ...content) {
  return h("div", { class: `notice ${tone}` }, h("strong", {}, title), ...content);
}

/**
 * A figure that stands out unless `amount` is nothing.
 *
 * @param {Tone} tone
 * @param {number} amount
 * @param {string} text
 */
export function flagged(tone, amount, text) {
  return h("span", { class: amount > 0 ? `toned ${tone}` : "faint" }, text);
}

/** @param {string} text */
export function empty(text) {
  return h("p", { class: "empty" }, text);
}

/** @param {[name: string, value: Leaf][]} pairs Those without a value are left out. */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value);
  const items = known.map(([name, value]) => [h("dt", {}, name), h("dd", {}, value)]);
  return h("dl", { class: "facts" }, items);
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 * @param {string} whenEmpty
 */
export function table(rows, columns, whenEmpty) {
  if (rows.length === 0) return empty(whenEmpty);
  const titles = columns.map(([title, , look]) => h("th", { scope: "col", class: look }, title));
  const cells = rows.map((row) =>
    // On a phone there is no row of titles, so each cell shows its own.
    columns.map(([title, cell, look]) => h("td", { class: look, "data-title": title }, cell(row))),
  );
  const body = h(
    "tbody",
    {},
    cells.map((row) => h("tr", {}, row)),
  );
  return h("div", { class: "scrolls" }, h("table", {}, h("thead", {}, h("tr", {}, titles)), body));
}

/**
 * @param {Tone} tone
 * @param {number} fraction
 * @param {string} text
 */
export function meter(tone, fraction, text) {
  const bar = h("progress", { class: tone, value: fraction || 0, "aria-hidden": "true" });
  return h("span", { class: "meter" }, bar, text);
}

/** @param {string} id Empty for the requests that no route took. */
export function routeName(id) {
  return id || "(no route)";
}

/** @param {string} id */
export function routeLink(id) {
  return h("a", { href: `#routes/${encodeURIComponent(id)}` }, routeName(id));
}

/** @param {string} id */
export function requestLink(id) {
  return h("a", { href: `#requests/${encodeURIComponent(id)}` }, h("code", {}, id));
}

/**
 * A button in a table's row. It keeps the focus when the table is drawn again.
 *
 * @param {string} verb
 * @param {string} subject
 * @param {() => void} onclick
 */
export function rowButton(verb, subject, onclick) {
  const name = `${verb} ${subject}`;
  return h("button", { class: "quiet", "data-key": name, "aria-label": name, onclick }, verb);
}

/**
 * A form that does one thing at a time, and shows why it failed.
 *
 * @param {string} look
 * @param {() => Promise<void>} act
 * @param {...Child} content
 */
export function form(look, act, ...content) {
  const complaint = h("div", { class: "stack", role: "alert" });
  const element = h("form", { class: `stack ${look}` }, ...content, complaint);
  element.onsubmit = async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    show(complaint);
    await act().catch((error) =>
      show(complaint, h("p", { class: "notice bad" }, messageOf(error))),
    );
    element.ariaBusy = null;
  };
  return element;
}

/**
 * Opens a modal dialog, which leaves the document when it closes.
 *
 * @param {string} title
 * @param {(close: () => void) => Child} content
 */
export function dialog(title, content) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() });
  element.append(
    h(
      "div",
      { class: "stack" },
      h("h2", {}, title),
      content(() => element.close()),
    ),
  );
  document.body.append(element);
  element.showModal();
}

/**
 * Asks before it acts.
 *
 * @param {string} verb
 * @param {string} subject
 * @param {string} consequence
 * @param {() => Promise<unknown>} act
 * @param {() => void} done
 */
export function confirmFirst(verb, subject, consequence, act, done) {
  dialog(`${verb} ${subject}?`, (close) => {
    async function submit() {
      await act();
      close();
      // The button that had the focus may be about to go.
      document.querySelector("h1")?.focus({ preventScroll: true });
      done();
    }
    const cancel = h("button", { type: "button", onclick: close }, "Cancel");
    const buttons = h(
      "div",
      { class: "row end" },
      cancel,
      h("button", { class: "primary bad" }, verb),
    );
    return form("", submit, h("p", {}, consequence), buttons);
  });
}
