import { call } from "../api.js";
import { h, show } from "../dom.js";
import { count, percent } from "../format.js";
import { badge, card, facts, form, heading, routeLink, table } from "../parts.js";

/** @import { Explanation, View } from "../types.js" */

/** @type {Record<string, import("../parts.js").Tone>} */
const PROSPECTS = { runs: "good", depends: "warn", refuses: "bad" };

/** @type {View | undefined} */
let opened;

/** The view is made once, so what was typed is still there after a look at a route. */
export function explainView() {
  return (opened ??= newView());
}

/** @returns {View} */
function newView() {
  const method = h("input", { id: "method", value: "GET", required: true });
  const url = h("input", { id: "url", placeholder: "/api/orders/42", required: true });
  const address = h("input", { id: "client-ip", value: "127.0.0.1", required: true });
  const headers = h("textarea", {
    id: "headers",
    rows: 2,
    placeholder: "Accept: application/json",
  });
  const result = h("div", { class: "stack", "aria-live": "polite" });

  async function submit() {
    show(result);
    const explanation = await call("POST", "api/v1/explain", {
      method: method.value.trim(),
      url: url.value.trim(),
      client_ip: address.value.trim(),
      headers: headers.value.split("\n").filter((line) => line.trim()),
      all: true,
    });
    show(result, explained(explanation));
  }

  const box = form(
    "card padded",
    submit,
    h(
      "div",
      { class: "fields request" },
      h("label", {}, "Method", method),
      h("label", {}, "URL or path", url),
      h("label", {}, "Client's address", address),
    ),
    h("label", {}, "Headers, one on each line", headers),
    h("div", { class: "row" }, h("button", { class: "primary" }, "Explain")),
  );
  // A header may hold a credential, which a spelling service should not see.
  box.spellcheck = false;
  box.autocomplete = "off";
  const about = "What would become of a request. Nothing is sent, and no plugin runs.";
  return { elements: [heading("Explain", about), box, result] };
}

/** @param {Explanation} explanation */
function explained({ route, outcome, captures, cors_headers, filters, passed_over }) {
  const summary = facts([
    ["Route", route === null ? "None matches" : routeLink(route)],
    ["Upstream", shares(outcome.upstreams ?? [])],
    ["Path sent", outcome.path && h("code", {}, outcome.path)],
    ["Status", outcome.status],
    ["Location", outcome.location && h("code", {}, outcome.location)],
    ["Reason", outcome.reason],
    ["Captures", lines(captures, " = ")],
    ["CORS headers", lines(cors_headers ?? {}, ": ")],
  ]);
  const chain = table(
    filters,
    [
      ["Filter", (it) => [it.id, it.id !== it.use && h("small", {}, it.use)], "wraps"],
      ["Prospect", (it) => badge(PROSPECTS[it.prospect] ?? "plain", it.prospect.replace("-", " "))],
      ["Reason", (it) => it.reason, "wraps"],
    ],
    "No filter would run.",
  );
  const earlier = table(
    passed_over,
    [
      ["Route", (it) => routeLink(it.route), "wraps"],
      ["Why not", (it) => it.reason, "wraps"],
    ],
    "No route comes before it.",
  );
  const verdict = badge(outcome.kind === "refuse" ? "bad" : "good", outcome.kind);
  return [
    card("Outcome", verdict, h("div", { class: "inside" }, summary)),
    card("Filters", null, chain),
    card("Routes passed over", count(passed_over.length), earlier),
  ];
}

/** @param {{ name: string, weight: number }[]} upstreams */
function shares(upstreams) {
  const all = upstreams.reduce((sum, it) => sum + it.weight, 0);
  const share = (/** @type {number} */ weight) =>
    upstreams.length > 1 ? ` (${percent(weight / all)})` : "";
  return upstreams.map((it) => it.name + share(it.weight)).join(", ");
}

/**
 * @param {Record<string, string>} pairs
 * @param {string} separator
 */
function lines(pairs, separator) {
  const text = Object.entries(pairs)
    .map((pair) => pair.join(separator))
    .join("\n");
  return text && h("pre", {}, text);
}
