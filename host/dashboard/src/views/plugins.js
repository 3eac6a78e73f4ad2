import { get } from "../api.js";
import { h } from "../dom.js";
import { count, duration, percent, size } from "../format.js";
import { listView } from "../listing.js";
import { badge, card, flagged, heading, table } from "../parts.js";

/** @import { Child } from "../dom.js" */
/** @import { Column } from "../parts.js" */
/** @import { Candidate, Plugin, Version } from "../types.js" */

const HASH_DIGITS = 12;

/** @type {[title: string, of: (version: Version) => Child][]} */
const FIGURES = [
  ["Requests", (it) => count(it.requests)],
  ["CPU per request", (it) => duration(it.cpu_seconds / it.requests)],
  ["Refusals", (it) => flagged("warn", it.refusals, count(it.refusals))],
  ["Failed requests", failures],
  ["Instances", (it) => count(it.instances)],
  ["Memory", (it) => size(it.memory_bytes)],
];

export function pluginsView() {
  return listView({
    heading: heading(
      "Plugins",
      "Each version's real requests, since it was loaded. A shadow's replays are counted apart.",
    ),
    hint: "Find by name or hash",
    pageSize: 50,
    load: async () => /** @type {Plugin[]} */ ((await get("plugins")).plugins),
    textOf: ({ name, current, candidate }) => [name, current.sha256, candidate?.sha256].join("\n"),
    draw(plugins) {
      const trials = plugins.flatMap((it) => (it.candidate ? [comparison(it, it.candidate)] : []));
      return [
        card("Current versions", null, pluginTable(plugins)),
        trials.length > 0 && h("div", { class: "columns" }, trials),
      ];
    },
    whenEmpty: "No filter is a plugin.",
  });
}

/** @param {Plugin[]} plugins */
function pluginTable(plugins) {
  /** @type {Column<Plugin>[]} */
  const figures = FIGURES.map(([title, of]) => [title, (it) => of(it.current), "number"]);
  const name = (/** @type {Plugin} */ it) => [
    h("strong", {}, it.name),
    it.current.bundled && h("small", {}, "bundled"),
    ...about(it.current).map((text) => h("small", {}, text)),
  ];
  return table(
    plugins,
    [["Plugin", name, "wraps"], ["SHA-256", (it) => identity(it.current)], ...figures],
    "",
  );
}

/**
 * @param {Plugin} plugin
 * @param {Candidate} candidate
 */
function comparison({ name, current }, candidate) {
  const { mode, withdrawn, shadow } = candidate;
  const part = percent(candidate.percent / 100);
  const role = mode === "share" ? `serves ${part}` : `shadows ${part}`;
  /** @type {typeof FIGURES} */
  const rows = [["Version", (it) => it.manifest.version ?? "–"], ["SHA-256", identity], ...FIGURES];
  const sides = table(
    rows,
    [
      ["Figure", ([title]) => h("span", { class: "faint" }, title)],
      ["Current", ([, of]) => of(current), "number"],
      ["Candidate", ([, of]) => of(candidate), "number"],
    ],
    "",
  );
  const results =
    shadow &&
    h(
      "li",
      { class: "row" },
      "Replays",
      badge("good", `${count(shadow.same)} same`),
      badge(shadow.different > 0 ? "bad" : "plain", `${count(shadow.different)} different`),
      shadow.failed > 0 && badge("bad", `${count(shadow.failed)} of them failed`),
      badge("plain", `${count(shadow.inconclusive)} inconclusive`),
      badge("plain", `${count(shadow.dropped)} dropped`),
    );
  const standing = withdrawn ? badge("bad", "withdrawn") : badge("second", role);
  return card(`Candidate for ${name}`, standing, sides, h("ul", { class: "lines" }, results));
}

/**
 * What the plugin says of itself.
 * @param {Version} version
 */
function about({ manifest: { version, description, settings } }) {
  const keys = Object.keys(Object(settings?.properties)).join(", ");
  return [version, description, keys && `Settings: ${keys}`].flatMap((text) =>
    text ? [text] : [],
  );
}

/** @param {Version} version */
function identity({ sha256 }) {
  return h("code", { title: sha256 }, sha256.slice(0, HASH_DIGITS));
}

/** @param {Version} version */
function failures({ failed_requests: failed, failures_by_cause, requests }) {
  const causes = Object.entries(failures_by_cause).map(
    ([cause, amount]) => `${count(amount)} ${cause}`,
  );
  const text = failed > 0 ? `${count(failed)} (${percent(failed / requests)})` : "0";
  return [flagged("bad", failed, text), ...causes.map((cause) => h("small", {}, cause))];
}
