import { call, get } from "../api.js";
import { h, show } from "../dom.js";
import { count, moment, size } from "../format.js";
import { listView } from "../listing.js";
import { badge, card, confirmFirst, flagged, heading, rowButton, table } from "../parts.js";

/** @import { Outbox, OutboxEntry } from "../types.js" */

const MOST_LISTED = 500;

/** @param {() => void} changed */
export function outboxView(changed) {
  const totals = h("div");
  return listView({
    heading: heading(
      "Outbox",
      `Requests that wait for their upstream. The oldest ${MOST_LISTED} dead and pending ones are listed.`,
    ),
    above: totals,
    hint: "Find by id, path, upstream or state",
    pageSize: 25,
    async load() {
      /** @type {Outbox[]} */
      const pages = await Promise.all(
        ["dead", "pending"].map((state) => get(`outbox?state=${state}&limit=${MOST_LISTED}`)),
      );
      show(
        totals,
        pages[0].totals.length > 0 && card("By upstream", null, totalTable(pages[0].totals)),
      );
      return pages.flatMap((page) => page.entries);
    },
    textOf: (it) => [it.id, it.path, it.route, it.upstream, it.state, it.cause].join("\n"),
    draw: (entries) => h("div", { class: "card" }, entryTable(entries, changed)),
    whenEmpty: "The outbox is empty.",
  });
}

/** @param {Outbox["totals"]} totals */
function totalTable(totals) {
  return table(
    totals,
    [
      ["Upstream", (it) => h("strong", {}, it.upstream), "wraps"],
      ["Pending", (it) => count(it.pending), "number"],
      ["Dead", (it) => flagged("bad", it.dead, count(it.dead)), "number"],
      ["Size", (it) => size(it.bytes), "number"],
    ],
    "",
  );
}

/**
 * @param {OutboxEntry[]} entries
 * @param {() => void} changed
 */
function entryTable(entries, changed) {
  const actions = (/** @type {OutboxEntry} */ { id, upstream }) => {
    const path = `api/v1/outbox/${encodeURIComponent(id)}`;
    const retry = () =>
      confirmFirst(
        "Retry",
        "this request",
        `It will be sent to ${upstream} at once.`,
        () => call("POST", `${path}/retry`),
        changed,
      );
    const drop = () =>
      confirmFirst(
        "Drop",
        "this request",
        "It will never be delivered. This cannot be undone.",
        () => call("DELETE", path),
        changed,
      );
    return [rowButton("Retry", id, retry), " ", rowButton("Drop", id, drop)];
  };
  const state = (/** @type {OutboxEntry} */ it) => [
    badge(it.state === "dead" ? "bad" : "warn", it.state),
    it.next_try && h("small", {}, `Next try ${moment(it.next_try)}`),
  ];
  return table(
    entries,
    [
      [
        "Request",
        (it) => [
          `${it.method} ${it.path}`,
          h("small", {}, h("code", {}, it.id)),
          h("small", {}, `Kept ${moment(it.created)}`),
        ],
        "wraps",
      ],
      ["Upstream", (it) => it.upstream],
      ["State", state],
      ["Tries", (it) => count(it.tries), "number"],
      ["Last failure", (it) => it.cause, "wraps"],
      ["Action", actions, "number"],
    ],
    "",
  );
}
