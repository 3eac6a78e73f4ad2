import { h, show } from "../dom.js";
import { busiestFirst, routeRows, routeTable } from "../figures.js";
import { Listing } from "../listing.js";
import { heading } from "../parts.js";

/** @import { Row } from "../figures.js" */
/** @import { Traffic } from "../traffic.js" */
/** @import { Reading, View } from "../types.js" */

/** @type {[title: string, compare: (a: Row, b: Row) => number][]} */
const ORDERS = [
  ["In the order of matching", () => 0],
  ["Busiest first", busiestFirst],
  ["Most errors first", (a, b) => b.recent.errors - a.recent.errors],
  ["Slowest first", (a, b) => (b.recent.latency(0.95) || 0) - (a.recent.latency(0.95) || 0)],
];

/** @returns {View} */
export function routesView() {
  const listing = new Listing("Find by route, upstream or filter", 50, draw);
  const options = ORDERS.map(([title]) => h("option", {}, title));
  const order = h("select", { "aria-label": "Order", onchange: () => listing.turnTo(0) }, options);
  const body = h("div", { class: "stack" });
  /** @type {Traffic | undefined} */
  let traffic;

  function draw() {
    if (!traffic) return;
    const rows = routeRows(traffic).sort(ORDERS[order.selectedIndex][1]);
    const { items, controls } = listing.select(rows, ({ route }) =>
      [route.id, ...route.upstreams, ...route.filters.flatMap((it) => [it.id, it.use])].join("\n"),
    );
    show(body, h("div", { class: "card" }, routeTable(traffic, items, "No route fits."), controls));
  }

  /** @param {Reading} reading */
  function refresh(reading) {
    traffic = reading.traffic;
    draw();
  }

  const about = "Traffic, errors and latency over the last minute.";
  const tools = h("div", { class: "row" }, listing.search, order);
  return { elements: [heading("Routes", about), tools, body], refresh };
}
