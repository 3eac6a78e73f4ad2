import { call } from "../api.js";
import { h, show } from "../dom.js";
import { trafficFigures } from "../figures.js";
import { count, counted, duration, percent } from "../format.js";
import { badge, card, empty, facts, flagged, heading, meter, routeName, table } from "../parts.js";

/** @import { Tone } from "../parts.js" */
/** @import { Filter, Reading, Route, View } from "../types.js" */

/** @type {Record<string, Tone>} */
const STATUS_CLASSES = { 2: "good", 4: "warn", 5: "bad" };

/**
 * @param {string} id
 * @returns {View}
 */
export function routeView(id) {
  const about = h("span");
  const body = h("div", { class: "stack" });

  /** @param {Reading} reading */
  async function refresh({ traffic }) {
    const route = traffic.routes.get(id);
    if (!route) {
      show(about);
      show(body, h("div", { class: "card" }, empty("The gateway serves no route with this id.")));
      return;
    }
    const sinceStart = [
      card("Time", "since start", times(route)),
      card(
        "Answers",
        [route.fallbacks > 0 && badge("warn", counted(route.fallbacks, "fallback")), "since start"],
        answers(route),
      ),
    ];
    show(
      body,
      trafficFigures(traffic, id),
      card("Filters", "in order, since start", chain(route.filters)),
      h("div", { class: "columns" }, sinceStart),
    );
    show(about, await conditionOf(route));
  }

  return { elements: [heading(routeName(id), about), body], refresh };
}

/** @param {Route} route */
async function conditionOf({ id, source }) {
  if (source === "none") return "Requests that no route took. The default filters run on them.";
  if (source === "registry")
    return "A registered service. Its filters' counts are shared with the others.";
  /** @type {{ predicate: string }} */
  const { predicate } = await call("GET", `actuator/gateway/routes/${encodeURIComponent(id)}`);
  return h("code", {}, predicate);
}

/** @param {Filter[]} filters */
function chain(filters) {
  const cost = (/** @type {Filter} */ it) => (it.cpu_seconds ?? NaN) / it.calls;
  const highest = Math.max(...filters.map(cost).filter(Number.isFinite));
  const name = (/** @type {Filter} */ it) => {
    const traits = [it.use !== it.id && it.use, it.kind, it.conditional && "conditional"];
    return [h("strong", {}, it.id), h("small", {}, traits.filter(Boolean).join(" · "))];
  };
  const part = (
    /** @type {Tone} */ tone,
    /** @type {number} */ amount,
    /** @type {Filter} */ of,
  ) => [
    flagged(tone, amount, count(amount)),
    amount > 0 && h("small", {}, percent(amount / of.calls)),
  ];
  return table(
    filters,
    [
      ["Filter", name, "wraps"],
      [
        "CPU per request",
        (it) =>
          it.cpu_seconds === null
            ? h("span", { class: "faint" }, "not timed")
            : meter("accent", cost(it) / highest, duration(cost(it))),
      ],
      ["Requests", (it) => count(it.calls), "number"],
      ["Refused", (it) => part("warn", it.refusals, it), "number"],
      ["Failed", (it) => part("bad", it.failures, it), "number"],
    ],
    "This route has no filters.",
  );
}

/** @param {Route} route */
function times({ upstreams, requests, latency, upstream_seconds }) {
  const mean = (/** @type {number} */ seconds) => duration(Math.max(0, seconds) / requests);
  const summary = facts([
    [
      "Upstream",
      upstreams.length > 0 ? h("a", { href: "#upstreams" }, upstreams.join(", ")) : "None",
    ],
    ["Mean latency", mean(latency.sum_seconds)],
    ["Waiting for the upstream", mean(upstream_seconds)],
    ["In the gateway and its filters", mean(latency.sum_seconds - upstream_seconds)],
  ]);
  return h("div", { class: "inside" }, summary);
}

/** @param {Route} route */
function answers({ statuses, requests }) {
  const tone = (/** @type {string} */ status) => STATUS_CLASSES[status[0]] ?? "plain";
  return table(
    Object.entries(statuses),
    [
      ["Status", ([status]) => badge(tone(status), status === "499" ? "client left" : status)],
      [
        "Share",
        ([status, amount]) => meter(tone(status), amount / requests, percent(amount / requests)),
      ],
      ["Requests", ([, amount]) => count(amount), "number"],
    ],
    "There has been no request yet.",
  );
}
