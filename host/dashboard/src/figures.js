// Traffic as tiles, charts and a table, for the whole gateway and for single routes.

import { chart, sparkline } from "./chart.js";
import { h } from "./dom.js";
import { count, counted, duration, percent, rate } from "./format.js";
import { flagged, routeLink, table } from "./parts.js";

/** @import { Line } from "./chart.js" */
/** @import { Tone } from "./parts.js" */
/** @import { Period, Traffic } from "./traffic.js" */
/** @import { Route } from "./types.js" */
/** @typedef {{ route: Route, recent: Period }} Row */

/** @type {Line[]} */
const RATES = [
  { name: "All", tone: "accent", of: (it) => it.rate },
  { name: "4xx", tone: "warn", of: (it) => it.clientErrors / it.seconds },
  { name: "5xx", tone: "bad", of: (it) => it.errors / it.seconds },
];

/** @type {Line[]} */
const LATENCIES = [
  { name: "Median", tone: "accent", of: (it) => it.latency(0.5) },
  { name: "95th percentile", tone: "second", of: (it) => it.latency(0.95) },
];

/**
 * @param {Traffic} traffic
 * @param {string} [id] Without it, all routes together.
 */
export function trafficFigures(traffic, id) {
  const [recent, periods] = [traffic.recent(id), traffic.periods(id)];
  const { requests, errors, clientErrors, fallbacks, seconds } = recent;
  const seen = `${counted(requests, "request")} in the last ${count(seconds)} s`;
  const failed = `${count(errors)} with 5xx${fallbacks > 0 ? `, ${counted(fallbacks, "fallback")}` : ""}`;
  const timed = requests > 0 ? recent : traffic.sinceStart(id);
  const slowest = `99% within ${duration(timed.latency(0.99))}${timed === recent ? "" : ", since start"}`;
  const share = (/** @type {number} */ part) => percent(part / requests);
  const tiles = [
    tile("Traffic", rate(recent.rate), seconds > 0 ? seen : "Waiting for a second reading"),
    tile("Errors", share(errors), failed, errors > 0 && "bad"),
    tile("Client errors", share(clientErrors), `${count(clientErrors)} with 4xx`),
    tile(
      "Median latency",
      duration(timed.latency(0.5)),
      timed.requests > 0 ? slowest : "No request yet",
    ),
  ];
  const charts = [
    chart("Requests", periods, RATES, rate),
    chart("Latency", periods, LATENCIES, duration),
  ];
  return [h("dl", { class: "tiles" }, tiles), h("div", { class: "columns" }, charts)];
}

/**
 * @param {string} title
 * @param {string} figure
 * @param {string} note
 * @param {Tone | false} [tone]
 */
function tile(title, figure, note, tone) {
  const value = h("dd", {}, h("strong", { class: tone }, figure), h("small", {}, note));
  return h("div", { class: "card tile" }, h("dt", {}, title), value);
}

/**
 * Every route with its last minute, in the gateway's order.
 *
 * @param {Traffic} traffic
 * @returns {Row[]}
 */
export function routeRows(traffic) {
  return [...traffic.routes.values()].map((route) => ({ route, recent: traffic.recent(route.id) }));
}

/**
 * @param {Row} a
 * @param {Row} b
 */
export function busiestFirst(a, b) {
  return b.recent.requests - a.recent.requests || b.route.requests - a.route.requests;
}

/**
 * @param {Traffic} traffic
 * @param {Row[]} rows
 * @param {string} whenEmpty
 */
export function routeTable(traffic, rows, whenEmpty) {
  const share = (/** @type {Tone} */ tone, /** @type {number} */ part, /** @type {Period} */ of) =>
    flagged(tone, part, percent(part / of.requests));
  const name = (/** @type {Row} */ { route, recent }) => [
    routeLink(route.id),
    recent.fallbacks > 0 &&
      h("small", {}, flagged("warn", 1, counted(recent.fallbacks, "fallback"))),
  ];
  return table(
    rows,
    [
      ["Route", name, "wraps"],
      ["Trend", ({ route }) => sparkline(traffic.periods(route.id), RATES[0])],
      ["Traffic", ({ recent }) => rate(recent.rate), "number"],
      ["4xx", ({ recent }) => share("warn", recent.clientErrors, recent), "number"],
      ["5xx", ({ recent }) => share("bad", recent.errors, recent), "number"],
      ["Median", ({ recent }) => duration(recent.latency(0.5)), "number"],
      ["95th", ({ recent }) => duration(recent.latency(0.95)), "number"],
      ["Since start", ({ route }) => count(route.requests), "number"],
    ],
    whenEmpty,
  );
}
