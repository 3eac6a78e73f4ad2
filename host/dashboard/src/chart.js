// Lines over the time that the page remembers.

import { h, svg } from "./dom.js";
import { card } from "./parts.js";
import { MEMORY_SECONDS } from "./traffic.js";

/** @import { Tone } from "./parts.js" */
/** @import { Period } from "./traffic.js" */
/** @typedef {{ name: string, tone: Tone, of: (period: Period) => number }} Line */

const BOX = { viewBox: "0 0 100 100", preserveAspectRatio: "none" };
const SHORTEST_SPAN_SECONDS = 30;

/**
 * @param {string} title
 * @param {Period[]} periods
 * @param {Line[]} lines
 * @param {(value: number) => string} format
 */
export function chart(title, periods, lines, format) {
  const top = roundUp(Math.max(...lines.map((line) => peak(periods, line))));
  const latest = periods.at(-1);
  const summary = lines.map((line) => `${line.name} ${format(latest ? line.of(latest) : NaN)}`);
  const picture = svg(
    "svg",
    { ...BOX, role: "img", "aria-label": `${title}, now: ${summary.join(", ")}` },
    svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }),
    lines.map((line) => draw(periods, line, top)),
  );
  const labels = (/** @type {string} */ look, /** @type {string[]} */ texts) =>
    h(
      "div",
      { class: look, "aria-hidden": "true" },
      texts.map((text) => h("span", {}, text)),
    );
  return card(
    title,
    h(
      "div",
      { class: "row legend" },
      lines.map(({ name, tone }) => h("span", { class: tone }, name)),
    ),
    h(
      "div",
      { class: "chart inside" },
      labels("levels", [top, top / 2, 0].map(format)),
      picture,
      labels("times", [`${Math.round(spanOf(periods))} s ago`, "now"]),
    ),
  );
}

/**
 * @param {Period[]} periods
 * @param {Line} line
 */
export function sparkline(periods, line) {
  const top = 1.2 * peak(periods, line) || 1;
  return svg("svg", { ...BOX, class: "spark", "aria-hidden": "true" }, draw(periods, line, top));
}

/**
 * @param {Period[]} periods
 * @param {Line} line
 */
function peak(periods, line) {
  return Math.max(0, ...periods.map(line.of).filter(Number.isFinite));
}

/** @param {number} value */
function roundUp(value) {
  if (value === 0) return 1;
  const unit = 10 ** Math.floor(Math.log10(value));
  return unit * ([1, 1.5, 2, 3, 4, 6, 8].find((step) => step * unit >= value) ?? 10);
}

/** @param {Period[]} periods */
function spanOf(periods) {
  return Math.min(MEMORY_SECONDS, Math.max(SHORTEST_SPAN_SECONDS, periods.at(0)?.age ?? 0));
}

/**
 * A period without a figure, such as a latency without requests, leaves a gap.
 *
 * @param {Period[]} periods
 * @param {Line} line
 * @param {number} top
 */
function draw(periods, line, top) {
  const span = spanOf(periods);
  /** @type {[x: string, y: string][][]} */
  const runs = [[]];
  for (const period of periods) {
    const [x, y] = [100 - (100 * period.age) / span, 100 - (100 * line.of(period)) / top];
    if (Number.isFinite(y)) runs.at(-1)?.push([x.toFixed(2), y.toFixed(2)]);
    else runs.push([]);
  }
  const drawn = runs.filter((run) => run.length > 0);
  const strokes = drawn.map((run) => `M${run.join("L")}h0`);
  const areas = drawn.map((run) => `M${run.join("L")}V100H${run[0][0]}Z`);
  return svg(
    "g",
    { class: line.tone },
    svg("path", { class: "area", d: areas.join("") }),
    svg("path", { class: "line", d: strokes.join("") }),
  );
}
