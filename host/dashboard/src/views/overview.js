import { get } from "../api.js";
import { h, show } from "../dom.js";
import { busiestFirst, routeRows, routeTable, trafficFigures } from "../figures.js";
import { count, counted, moment } from "../format.js";
import { badge, card, heading } from "../parts.js";
import { ailmentsOf } from "./upstreams.js";

/** @import { Tone } from "../parts.js" */
/** @import { Failure, Plugin, Reading, Upstream, View } from "../types.js" */
/** @typedef {{ tone: Tone, label: string, subject: string, section: string }} Concern */

const MOST_ROUTES = 8;
const MOST_CONCERNS = 8;
const FRESH_FAILURE_SECONDS = 300;

/** @returns {View} */
export function overviewView() {
  const about = h("span");
  const body = h("div", { class: "stack" });

  /** @param {Reading} reading */
  async function refresh({ status, traffic }) {
    const topics = await Promise.all([get("upstreams"), get("plugins"), get("failures")]);
    const [{ upstreams }, { plugins }, { failures }] = topics;
    const { version, routes, generation, loaded_at, warnings } = status;
    const loaded = `generation ${generation}, loaded ${moment(loaded_at)}`;
    show(about, `Version ${version} · ${counted(routes, "route")} · ${loaded}`);
    const busiest = routeRows(traffic).sort(busiestFirst).slice(0, MOST_ROUTES);
    const warning = (/** @type {string} */ text) => h("li", {}, h("code", {}, text));
    show(
      body,
      concernList([
        ...upstreams.flatMap(ofUpstream),
        ...plugins.flatMap(ofPlugin),
        ...ofFailures(failures, traffic.now),
      ]),
      trafficFigures(traffic),
      card(
        "Busiest routes",
        h("a", { href: "#routes" }, "All routes"),
        routeTable(traffic, busiest, ""),
      ),
      warnings.length > 0 &&
        card(
          "Warnings about the configuration",
          null,
          h("ul", { class: "lines" }, warnings.map(warning)),
        ),
    );
  }

  return { elements: [heading("Overview", about), body], refresh };
}

/** @param {Concern[]} concerns */
function concernList(concerns) {
  const items = concerns.slice(0, MOST_CONCERNS).map(({ tone, label, subject, section }) => {
    const attributes = { href: `#${section}`, class: "card", "data-key": `${subject} ${label}` };
    return h("li", {}, h("a", attributes, subject, badge(tone, label)));
  });
  const rest = concerns.length - items.length;
  return h(
    "ul",
    { class: "row concerns", "aria-label": "What needs attention" },
    items,
    rest > 0 && h("li", { class: "faint" }, `and ${count(rest)} more`),
    items.length === 0 && h("li", {}, badge("good", "No upstream or plugin needs attention")),
  );
}

/**
 * @param {Upstream} upstream
 * @returns {Concern[]}
 */
function ofUpstream(upstream) {
  return ailmentsOf(upstream).map((it) => ({
    ...it,
    subject: upstream.name,
    section: "upstreams",
  }));
}

/**
 * @param {Plugin} plugin
 * @returns {Concern[]}
 */
function ofPlugin({ name, candidate }) {
  if (!candidate?.withdrawn) return [];
  return [{ tone: "bad", label: "candidate withdrawn", subject: name, section: "plugins" }];
}

/**
 * @param {Failure[]} failures
 * @param {number} now By the gateway's clock, in seconds.
 * @returns {Concern[]}
 */
function ofFailures(failures, now) {
  const fresh = failures.filter((it) => now - Date.parse(it.at) / 1000 < FRESH_FAILURE_SECONDS);
  const plugins = [...new Set(fresh.map((it) => it.plugin))].sort();
  return plugins.map((subject) => ({
    tone: "warn",
    label: "failed lately",
    subject,
    section: "failures",
  }));
}
