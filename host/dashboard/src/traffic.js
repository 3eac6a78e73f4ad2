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
  fallbacks = 0;
  /** @type {Map<number, number>} How many took about so many seconds. */
  buckets = new Map();

  /**
   * @param {number} seconds Its length.
   * @param {number} age Seconds from its end to the latest reading.
   * @param {(Tally | undefined)[]} tallies
   */
  constructor(seconds, age, tallies) {
    this.seconds = seconds;
    this.age = age;
    for (const tally of tallies) {
      if (!tally) continue;
      this.requests += tally.requests;
      this.clientErrors += tally.clientErrors;
      this.errors += tally.errors;
      this.fallbacks += tally.fallbacks;
      for (const [took, count] of tally.buckets) {
        this.buckets.set(took, count + (this.buckets.get(took) ?? 0));
      }
    }
  }

  get rate() {
    return this.requests / this.seconds;
  }

  /**
   * The duration of the request at this rank, to within 7%.
   *
   * @param {number} quantile
   */
  latency(quantile) {
    const buckets = [...this.buckets].sort(([one], [other]) => one - other);
    let rank = quantile * buckets.reduce((sum, [, count]) => sum + count, 0);
    for (const [took, count] of buckets) {
      if (count > 0 && rank <= count) return took;
      rank -= count;
    }
    return NaN;
  }
}

/** @typedef {Pick<Period, "requests" | "clientErrors" | "errors" | "fallbacks" | "buckets">} Tally */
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
  /** The time of the latest reading, in seconds. */
  now = NaN;
  #startedAt = "";

  /**
   * @param {Routes} reading
   * @param {string} startedAt Changes when the gateway restarts.
   */
  add({ at, routes, unmatched }, startedAt) {
    const [earlier, end] = [this.routes, Date.parse(at) / 1000];
    const seconds = end - this.now;
    const follows = startedAt === this.#startedAt && seconds > 0 && seconds < MEMORY_SECONDS;
    this.routes = new Map([...routes, unmatched].map((route) => [route.id, route]));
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
    const all = new Period(seconds, 0, [...busy.values()]);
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
      (step) => new Period(step.seconds, this.now - step.end, [tallyOf(step, id)]),
    );
  }

  /**
   * The last minute, or as much of it as the page has seen.
   *
   * @param {string} [id] Without it, all routes together.
   */
  recent(id) {
    // After a pause, the latest step may have begun long ago.
    const steps = this.#steps.filter((it) => this.now - it.end + it.seconds <= RECENT_SECONDS);
    const seconds = steps.reduce((sum, step) => sum + step.seconds, 0);
    const tallies = steps.map((step) => tallyOf(step, id));
    return new Period(seconds, 0, tallies);
  }

  /** @param {string} [id] Without it, all routes together. */
  sinceStart(id) {
    const routes = [...this.routes.values()].filter((route) => id === undefined || route.id === id);
    return new Period(
      NaN,
      0,
      routes.map((route) => growth(undefined, route)),
    );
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
  const before = new Map(base?.latency.fine_buckets.map((it) => [it.seconds, it.count]));
  const buckets = new Map();
  for (const { seconds, count } of route.latency.fine_buckets) {
    const gained = gain(count, before.get(seconds));
    if (gained > 0) buckets.set(seconds, gained);
  }
  return {
    requests: gain(route.requests, base?.requests),
    clientErrors: gain(route.client_errors, base?.client_errors),
    errors: gain(route.errors, base?.errors),
    fallbacks: gain(route.fallbacks, base?.fallbacks),
    buckets,
  };
}
