import { get } from "../api.js";
import { h } from "../dom.js";
import { count, counted } from "../format.js";
import { listView } from "../listing.js";
import { badge, card, heading, routeLink, table } from "../parts.js";

/** @import { Tone } from "../parts.js" */
/** @import { Endpoint, Upstream } from "../types.js" */

const MOST_ROWS = 50;
/** @type {Record<string, Tone>} */
const STATES = {
  healthy: "good",
  unhealthy: "bad",
  ejected: "bad",
  failing: "bad",
  closed: "good",
  open: "bad",
  "half-open": "warn",
};

export function upstreamsView() {
  return listView({
    heading: heading(
      "Upstreams",
      "Endpoints and breakers as this gateway sees them. Those in trouble come first.",
    ),
    hint: "Find by name or address",
    pageSize: 20,
    async load() {
      /** @type {{ upstreams: Upstream[] }} */
      const { upstreams } = await get("upstreams");
      return troubledFirst(upstreams, (it) => ailmentsOf(it).length > 0);
    },
    textOf: ({ name, endpoints }) => [name, ...endpoints.map((it) => it.address)].join("\n"),
    draw: (upstreams) => upstreams.map(upstreamCard),
    whenEmpty: "There are no upstreams.",
  });
}

/** @param {Upstream} upstream */
export function ailmentsOf({ discovered, endpoints, breakers }) {
  /** @type {{ tone: Tone, label: string }[]} */
  const ailments = [];
  const tripped = ["open", "half-open"].find((state) => breakers.some((it) => it.state === state));
  if (tripped) ailments.push({ tone: STATES[tripped], label: `breaker ${tripped}` });
  const troubled = endpoints.filter(isDown);
  const [all, down] = [endpoints.length, troubled.length];
  const how = troubled.some((it) => it.state === "healthy") ? "failing" : "down";
  const label = `${count(down)} of ${counted(all, "endpoint")} ${how}`;
  if (down > 0) ailments.push({ tone: down === all ? "bad" : "warn", label });
  if (discovered && all === 0) ailments.push({ tone: "bad", label: "no endpoint" });
  return ailments;
}

/** @param {Endpoint} endpoint */
function isDown(endpoint) {
  return STATES[stateOf(endpoint, true)] === "bad";
}

/**
 * The gateway calls an endpoint healthy while it would send to it. Its real requests say more.
 *
 * @param {Endpoint} endpoint
 * @param {boolean} hasHealthCheck
 */
function stateOf({ state, failures_in_a_row: failures }, hasHealthCheck) {
  if (state !== "healthy") return state;
  if (failures === null) return hasHealthCheck ? state : "not tried";
  return failures > 0 ? "failing" : state;
}

/**
 * @template Item
 * @param {Item[]} items
 * @param {(item: Item) => boolean} isInTrouble
 */
function troubledFirst(items, isInTrouble) {
  return items.toSorted((a, b) => Number(isInTrouble(b)) - Number(isInTrouble(a)));
}

/** @param {Upstream} upstream */
function upstreamCard(upstream) {
  const { name, discovered, calls, retries, in_flight, endpoints, breakers } = upstream;
  const state = (/** @type {string} */ name) => badge(STATES[name] ?? "plain", name);
  const health = (/** @type {Endpoint} */ it) => [
    state(stateOf(it, upstream.has_health_check)),
    !!it.failures_in_a_row &&
      h("small", {}, `${counted(it.failures_in_a_row, "failure")} in a row`),
  ];
  const title = [
    name,
    discovered && badge("plain", "discovered"),
    ...ailmentsOf(upstream).map((it) => badge(it.tone, it.label)),
  ];
  const retried = `${count(retries)} ${retries === 1 ? "retry" : "retries"}`;
  const endpointTable = table(
    troubledFirst(endpoints, isDown).slice(0, MOST_ROWS),
    [
      ["Endpoint", (it) => h("code", {}, it.address), "wraps"],
      ["State", health],
      ["Weight", (it) => count(it.weight), "number"],
      ["In flight", (it) => count(it.in_flight), "number"],
    ],
    discovered ? "The registry lists no endpoint." : "It has no HTTP endpoints.",
  );
  const breakerLines = troubledFirst(breakers, (it) => it.state !== "closed")
    .slice(0, MOST_ROWS)
    .map((it) =>
      h(
        "li",
        { class: "row" },
        "Breaker",
        it.route !== null && [" of the route", routeLink(it.route)],
        state(it.state),
      ),
    );
  const hidden = [endpoints, breakers].reduce(
    (sum, it) => sum + Math.max(0, it.length - MOST_ROWS),
    0,
  );
  return card(
    title,
    `${counted(calls, "call")} · ${retried} · ${count(in_flight)} in flight`,
    h("div", { class: "even" }, endpointTable),
    h(
      "ul",
      { class: "lines" },
      breakerLines,
      hidden > 0 && h("li", { class: "faint" }, `and ${count(hidden)} more`),
    ),
  );
}
