// Turns the gateway's running totals into what happened lately. Only this page remembers that.

/** @import { Route, Routes } from "./types.js" */

export const MEMORY_SECONDS = 300;
const RECENT_SECONDS = 60;
/** Tallies kept in all. With thousands of busy routes, the history is shorter. */
const MOST_TALLIES = 100_000;

/** The requests of a stretch of time. A figure that they do not give is NaN. */
export class Period {
  requests = 0;
  clientErrors = 0;
  errors = 0;
  /** @type {number[]} */
  buckets = [];

  /**
   * @param {number[]} bounds The latency buckets' upper bounds.
   * @param {number} seconds Its length.
   * @param {number} age Seconds from its end to the latest reading.
   * @param {(Tally | undefined)[]} tallies
   */
  constructor(bounds, seconds, age, tallies) {
    this.bounds = bounds;
    this.seconds = seconds;
    this.age = age;
    for (const tally of tallies) {
      if (!tally) continue;
      this.requests += tally.requests;
      this.clientErrors += tally.clientErrors;
      this.errors += tally.errors;
      this.buckets = tally.buckets.map((count, index) => count + (this.buckets[index] ?? 0));
    }
  }

  get rate() {
    return this.requests / this.seconds;
  }

  /**
   * Estimated within a bucket, as Prometheus does.
   *
   * @param {number} quantile
   */
  latency(quantile) {
    let rank = quantile * this.buckets.reduce((sum, count) => sum + count, 0);
    for (const [index, count] of this.buckets.entries()) {
      const from = this.bounds[index - 1] ?? 0;
      const to = this.bounds[index] ?? from;
      if (count > 0 && rank <= count) return from + ((to - from) * rank) / count;
      rank -= count;
    }
    return NaN;
  }
}

/** @typedef {Pick<Period, "requests" | "clientErrors" | "errors" | "buckets">} Tally */
/** @typedef {{ end: number, seconds: number, all: Tally, busy: Map<string, Tally> }} Step */

export class Traffic {
  /**
   * By id. The last, whose id is empty, stands for the requests that no route took.
   *
   * @type {Map<string, Route>}
   */
  routes = new Map();
  /** @type {Step[]} */
  #steps = [];
  /** @type {number[]} */
  #bounds = [];
  /** The time of the latest reading, in seconds. */
  now = NaN;
  #startedAt = "";

  /**
   * @param {Routes} reading
   * @param {string} startedAt Changes when the gateway restarts.
   */
  add({ at, latency_bounds_seconds, routes, unmatched }, startedAt) {
    const [earlier, end] = [this.routes, Date.parse(at) / 1000];
    const seconds = end - this.now;
    const follows = startedAt === this.#startedAt && seconds > 0 && seconds < MEMORY_SECONDS;
    this.routes = new Map([...routes, unmatched].map((route) => [route.id, route]));
    this.#bounds = latency_bounds_seconds;
    this.now = end;
    this.#startedAt = startedAt;
    if (!follows) {
      this.#steps = [];
      return;
    }

    /** @type {Map<string, Tally>} */
    const busy = new Map();
    for (const [id, route] of this.routes) {
      const tally = growth(earlier.get(id), route);
      if (tally.requests > 0) busy.set(id, tally);
    }
    const all = new Period(this.#bounds, seconds, 0, [...busy.values()]);
    this.#steps.push({ end, seconds, all, busy });
    let kept = 0;
    const lastStale = this.#steps.findLastIndex((step) => {
      const isStale = kept > MOST_TALLIES || end - step.end > MEMORY_SECONDS;
      kept += step.busy.size;
      return isStale;
    });
    this.#steps.splice(0, lastStale + 1);
  }

  /**
   * From each reading to the next, oldest first.
   *
   * @param {string} [id] Without it, all routes together.
   */
  periods(id) {
    return this.#steps.map(
      (step) => new Period(this.#bounds, step.seconds, this.now - step.end, [tallyOf(step, id)]),
    );
  }

  /**
   * The last minute, or as much of it as the page has seen.
   *
   * @param {string} [id] Without it, all routes together.
   */
  recent(id) {
    const steps = this.#steps.filter((step) => this.now - step.end < RECENT_SECONDS);
    const seconds = steps.reduce((sum, step) => sum + step.seconds, 0);
    const tallies = steps.map((step) => tallyOf(step, id));
    return new Period(this.#bounds, seconds, 0, tallies);
  }
}

/**
 * @param {Step} step
 * @param {string} [id]
 */
function tallyOf(step, id) {
  return id === undefined ? step.all : step.busy.get(id);
}

/**
 * @param {Route | undefined} earlier
 * @param {Route} route
 * @returns {Tally}
 */
function growth(earlier, route) {
  // A route that was removed and added again counts from zero.
  const base = earlier && earlier.requests <= route.requests ? earlier : undefined;
  const gain = (/** @type {number} */ total, before = 0) => Math.max(0, total - before);
  return {
    requests: gain(route.requests, base?.requests),
    clientErrors: gain(route.client_errors, base?.client_errors),
    errors: gain(route.errors, base?.errors),
    buckets: route.latency.buckets.map((count, index) => gain(count, base?.latency.buckets[index])),
  };
}
