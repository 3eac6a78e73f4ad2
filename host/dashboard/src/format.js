// Figures and times in words. A figure that is not known, NaN too, is a dash.

const UNKNOWN = "–";
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const rough = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

/** @param {number} value */
export function count(value) {
  return value < 100_000 ? whole.format(value) : rough.format(value);
}

/**
 * @param {number} value
 * @param {string} noun
 */
export function counted(value, noun) {
  return `${count(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} perSecond */
export function rate(perSecond) {
  return Number.isFinite(perSecond) ? `${rough.format(Number(perSecond.toFixed(2)))}/s` : UNKNOWN;
}

/** @param {number} fraction */
export function percent(fraction) {
  if (!Number.isFinite(fraction)) return UNKNOWN;
  return fraction > 0 && fraction < 0.001 ? "<0.1%" : `${Number((fraction * 100).toFixed(1))}%`;
}

/** @param {number} seconds */
export function duration(seconds) {
  if (!Number.isFinite(seconds)) return UNKNOWN;
  if (seconds === 0) return "0 ms";
  if (seconds < 0.001) return `${rough.format(seconds * 1e6)} µs`;
  return seconds < 1 ? `${rough.format(seconds * 1e3)} ms` : `${rough.format(seconds)} s`;
}

/** @param {number} bytes */
export function size(bytes) {
  if (bytes < 2 ** 10) return `${bytes} B`;
  return bytes < 2 ** 20 ? `${count(bytes / 2 ** 10)} KiB` : `${(bytes / 2 ** 20).toFixed(1)} MiB`;
}

/** @param {string} time RFC 3339. */
export function moment(time) {
  return new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
}
