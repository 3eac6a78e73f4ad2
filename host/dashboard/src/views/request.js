import { ApiError, get } from "../api.js";
import { h, show, svg } from "../dom.js";
import { duration, moment } from "../format.js";
import { badge, card, empty, facts, heading, routeLink, table } from "../parts.js";

/** @import { Tone } from "../parts.js" */
/** @import { Trail, TrailStep, View } from "../types.js" */

/** @type {Record<string, Tone>} By a step's verdict, or by the first digit of a status. */
const TONES = {
  proceeded: "good",
  answered: "accent",
  refused: "warn",
  ignored: "warn",
  unfinished: "warn",
  failed: "bad",
  2: "good",
  4: "warn",
  5: "bad",
};
/** In percent of the picture, so that the quickest step can still be seen. */
const THINNEST_BAR = 0.8;

/**
 * @param {string} id
 * @returns {View}
 */
export function requestView(id) {
  const body = h("div", { class: "stack" });
  let isFound = false;

  async function refresh() {
    // A trail never changes, and stays on the page when the gateway forgets it.
    if (isFound) return;
    try {
      show(body, drawn(await get(`requests/${encodeURIComponent(id)}`)));
      isFound = true;
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 404)) throw error;
      show(body, h("div", { class: "card" }, empty(error.message)));
    }
  }

  return { elements: [heading("Request", h("code", {}, id)), body], refresh };
}

/** @param {Trail} trail */
export function answerOf({ status, grpc_status, outcome, fallback }) {
  return h(
    "span",
    { class: "row" },
    status !== null && badge(toneOf(String(status)), String(status)),
    !!grpc_status && badge("bad", `gRPC ${grpc_status}`),
    outcome !== "completed" && badge("warn", outcome.replace("-", " ")),
    fallback && badge("warn", "fallback"),
  );
}

/** @param {Trail} trail */
function drawn(trail) {
  const summary = facts([
    ["Request", h("code", {}, `${trail.method} ${trail.path}`)],
    ["When", moment(trail.at)],
    ["Route", routeLink(trail.route ?? "")],
    ["Client", [trail.client_ip, trail.consumer, trail.subject].filter(Boolean).join(" · ")],
    ["Refused by", trail.refused_by],
    ["Reason", trail.reason],
    ["Until the response", time(trail.response_ms)],
    ["In filters", time(trail.filters_ms)],
    ["Waiting for the upstream", trail.upstream_ms !== null && time(trail.upstream_ms)],
    ["Trace", trail.trace_id && h("code", {}, trail.trace_id)],
  ]);
  const span = Math.max(
    trail.response_ms,
    ...trail.steps.map((it) => it.start_ms + it.duration_ms),
  );
  const name = (/** @type {TrailStep} */ it) => [
    h("strong", {}, it.name),
    h("small", {}, it.hook ?? `attempt at ${it.address ?? "the upstream"}`),
  ];
  const detail = (/** @type {TrailStep} */ it) => [
    it.reason,
    it.changed.length > 0 && h("small", {}, `Changed: ${it.changed.join(", ")}`),
  ];
  const steps = table(
    trail.steps,
    [
      ["Step", name, "wraps"],
      ["Verdict", (it) => badge(toneOf(it.verdict), it.verdict)],
      ["Timeline", (it) => bar(it, span)],
      ["Took", (it) => time(it.duration_ms), "number"],
      ["Detail", detail, "wraps"],
    ],
    "No filter ran, and no upstream was tried.",
  );
  return [
    card("Outcome", answerOf(trail), h("div", { class: "inside" }, summary)),
    card("Trail", `over ${time(span)}`, steps),
  ];
}

/**
 * @param {TrailStep} step
 * @param {number} span The milliseconds that the picture's width stands for.
 */
function bar({ start_ms, duration_ms, verdict }, span) {
  const width = Math.max(THINNEST_BAR, (100 * duration_ms) / span || 0);
  const x = Math.min(100 - width, (100 * start_ms) / span || 0);
  const box = { viewBox: "0 0 100 1", preserveAspectRatio: "none", "aria-hidden": "true" };
  return svg(
    "svg",
    { ...box, class: `timeline ${toneOf(verdict)}` },
    svg("rect", { x, width, height: 1 }),
  );
}

/** @param {string} verdict */
function toneOf(verdict) {
  return TONES[verdict] ?? TONES[verdict[0]] ?? "plain";
}

/** @param {number} milliseconds */
function time(milliseconds) {
  return duration(milliseconds / 1000);
}
