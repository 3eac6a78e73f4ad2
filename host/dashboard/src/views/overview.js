import { get } from "../api.js";
import { h, show } from "../dom.js";
import { busiestFirst, routeRows, routeTable, trafficFigures } from "../figures.js";
import { count, counted, moment } from "../format.js";
import { badge, card, heading } from "../parts.js";
import { ailmentsOf } from "./upstreams.js";

/** @import { Row } from "../figures.js" */
/** @import { Tone } from "../parts.js" */
/** @import { Failure, Plugin, Reading, Upstream, View } from "../types.js" */
/** @typedef {{ tone: Tone, label: string, subject: string }} Concern */

const MOST_ROUTES = 8;
const MOST_CONCERNS_OF_A_KIND = 6;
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
    const rows = routeRows(traffic).sort(busiestFirst);
    const warning = (/** @type {string} */ text) => h("li", {}, h("code", {}, text));
    show(
      body,
      concernList({
        upstreams: upstreams.flatMap(ofUpstream),
        routes: rows.flatMap(ofRoute),
        plugins: plugins.flatMap(ofPlugin),
        failures: ofFailures(failures, traffic.now),
      }),
      trafficFigures(traffic),
      card(
        "Busiest routes",
        h("a", { href: "#routes" }, "All routes"),
        routeTable(traffic, rows.slice(0, MOST_ROUTES), ""),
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

/** @param {Record<string, Concern[]>} sections By the section that tells more. */
function concernList(sections) {
  const items = Object.entries(sections).flatMap(([section, concerns]) => {
    const link = (/** @type {string} */ key, /** @type {(string | Node)[]} */ content) =>
      h("li", {}, h("a", { href: `#${section}`, class: "card", "data-key": key }, content));
    const shown = concerns.slice(0, MOST_CONCERNS_OF_A_KIND);
    const rest = concerns.length - shown.length;
    return [
      ...shown.map((it) =>
        link(`${it.subject} ${it.label}`, [it.subject, badge(it.tone, it.label)]),
      ),
      ...(rest > 0 ? [link(section, [`and ${count(rest)} more`, badge("plain", section)])] : []),
    ];
  });
  return h(
    "ul",
    { class: "row concerns", "aria-label": "What needs attention" },
    items,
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
  }));
}

/**
 * @param {Plugin} plugin
 * @returns {Concern[]}
 */
function ofPlugin({ name: subject, candidate }) {
  const shadow = candidate?.mode === "shadow" ? candidate.shadow : null;
  if (candidate?.withdrawn) return [{ tone: "bad", label: "candidate withdrawn", subject }];
  if (shadow?.failed) return [{ tone: "bad", label: "shadow has failed", subject }];
  return shadow?.different ? [{ tone: "warn", label: "shadow differs", subject }] : [];
}

/**
 * @param {Row} row
 * @returns {Concern[]}
 */
function ofRoute({ route, recent }) {
  return recent.fallbacks > 0 ? [{ tone: "warn", label: "fell back", subject: route.id }] : [];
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
  }));
}
