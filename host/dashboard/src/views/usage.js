import { get } from "../api.js";
import { h } from "../dom.js";
import { count } from "../format.js";
import { listView } from "../listing.js";
import { heading, notice, table } from "../parts.js";

/** @import { ConsumerUsage } from "../types.js" */

const CONSUMERS_AT_ONCE = 1000;
const MOST_CONSUMERS = 10_000;
const MONTHS_KEPT = 13;
/** Many consumers are read less often than the figures. */
const REST_MS_PER_CONSUMER = 10;

/** @param {() => void} refresh */
export function usageView(refresh) {
  /** @type {ConsumerUsage[]} */
  let consumers = [];
  let freshUntil = 0;
  const onchange = () => {
    freshUntil = 0;
    refresh();
  };
  const options = months().map((it) => h("option", { value: it }, it));
  const month = h("select", { id: "usage-month", onchange }, options);

  return listView({
    heading: heading("Usage", "Each consumer's requests in a calendar month, in UTC."),
    above: h("div", { class: "row" }, h("label", {}, "Month", month)),
    hint: "Find by consumer",
    pageSize: 50,
    async load() {
      if (performance.now() < freshUntil) return consumers;
      const asked = month.value;
      const read = await usageIn(asked);
      if (asked !== month.value) return consumers;
      consumers = read;
      freshUntil = performance.now() + consumers.length * REST_MS_PER_CONSUMER;
      return consumers;
    },
    textOf: (it) => it.consumer,
    draw: (page) => [
      consumers.length >= MOST_CONSUMERS &&
        notice(
          "warn",
          `No more than ${count(MOST_CONSUMERS)} consumers are read`,
          "`gatewright usage` has all.",
        ),
      h("div", { class: "card" }, usageTable(page)),
    ],
    whenEmpty: "No consumer has made a request in this month.",
  });
}

/** The latest is first. */
function months() {
  const now = new Date();
  return Array.from({ length: MONTHS_KEPT }, (_, back) =>
    new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back)).toISOString().slice(0, 7),
  );
}

/** @param {string} month */
async function usageIn(month) {
  /** @type {ConsumerUsage[]} */
  const all = [];
  const query = new URLSearchParams({ month, limit: String(CONSUMERS_AT_ONCE) });
  while (all.length < MOST_CONSUMERS) {
    /** @type {{ consumers: ConsumerUsage[], next: string | null }} */
    const page = await get(`usage?${query}`);
    all.push(...page.consumers);
    if (page.next === null) break;
    query.set("after", page.next);
  }
  return all.sort((one, other) => other.requests - one.requests);
}

/** @param {ConsumerUsage[]} consumers */
function usageTable(consumers) {
  return table(
    consumers,
    [
      ["Consumer", (it) => h("strong", {}, it.consumer), "wraps"],
      ["Requests", (it) => it.requests.toLocaleString("en"), "number"],
      ["Refused", (it) => it.refused.toLocaleString("en"), "number"],
    ],
    "",
  );
}
