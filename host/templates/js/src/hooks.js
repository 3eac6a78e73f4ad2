// The component's entry point: fits the class in filter.js to the gateway's `hooks` and `more-hooks`.

/** @import { Error as Failure, Verdict } from "gatewright:filter/hooks@1.1.0" */
/** @import { BodyStream, Exchange, Message, MessageAction, Reply, Side } from "./gatewright.js" */
import { log } from "gatewright:filter/telemetry@1.1.0";
import { Filter } from "./filter.js";
import { SettingError, Settings, bytes } from "./gatewright.js";

/**
 * @template T
 * @typedef {T | void | Promise<T | void>} Returned
 */

/**
 * The hooks that a filter may have. One that returns nothing lets the request or the message pass.
 * @typedef {object} Hooks
 * @property {(exchange: Exchange) => Returned<Reply>} [onRequest]
 * @property {(exchange: Exchange) => Returned<void>} [onAttempt]
 * @property {(exchange: Exchange) => Returned<Reply>} [onResponse]
 * @property {(side: Side, body: BodyStream, state: Uint8Array) => Returned<void>} [onBody]
 * @property {(exchange: Exchange, sender: Side, message: Message) => Returned<MessageAction>} [onMessage]
 * @property {(exchange: Exchange) => Returned<void>} [onComplete]
 * @property {() => Returned<void>} [onTimer]
 * @property {() => Returned<void>} [onShutdown]
 */

// Where the gateway takes bytes, the generated bindings copy `byteLength` bytes from `buffer`. A
// string or a number has neither, and would arrive empty. The bindings run in a realm of their own,
// so these properties are seen there alone.
const bindings = log.constructor("return globalThis")();
Object.defineProperties(bindings.String.prototype, {
  byteLength: { get() { return bytes(String(this)).byteLength; } },
  buffer: { get() { return bytes(String(this)).buffer; } },
});
for (const type of ["Number", "BigInt", "Boolean"]) {
  Object.defineProperty(bindings[type].prototype, "byteLength", {
    get() {
      throw new TypeError(`expected a string or a Uint8Array, not a ${type}`);
    },
  });
}

class Adapter {
  /** @param {Hooks} filter */
  constructor(filter) {
    this.filter = filter;
  }

  /** @param {string} json */
  static configure(json) {
    try {
      const settings = new Settings(json);
      const adapter = new Adapter(new Filter(settings));
      settings.refuseUnread();
      const interests = { ...adapter.interests(), ...moreHooks.moreInterests(adapter) };
      if (!Object.values(interests).includes(true)) {
        throw "the filter has no hook; define one, such as onRequest";
      }
      return adapter;
    } catch (thrown) {
      throw thrown instanceof SettingError ? thrown.message : failure(thrown).val;
    }
  }

  interests() {
    const { onRequest, onResponse, onComplete } = this.filter;
    return { request: !!onRequest, response: !!onResponse, complete: !!onComplete };
  }

  /** @param {Exchange} exchange */
  onRequest(exchange) {
    return run(() => this.filter.onRequest?.(exchange), verdict);
  }

  /** @param {Exchange} exchange */
  onResponse(exchange) {
    return run(() => this.filter.onResponse?.(exchange), verdict);
  }

  /**
   * @param {Side} side
   * @param {BodyStream} body
   * @param {Uint8Array} state
   */
  onBody(side, body, state) {
    return run(() => {
      if (!this.filter.onBody) throw "streamBody was called, but the filter has no onBody";
      return this.filter.onBody(side, body, state);
    }, nothing);
  }

  /** @param {Exchange} exchange */
  async onComplete(exchange) {
    try {
      await run(() => this.filter.onComplete?.(exchange), nothing);
    } catch (thrown) {
      const cause = /** @type {Failure} */ (thrown).val;
      log("error", "filter failed", [["hook", "on-complete"], ["cause", cause]]);
    }
  }
}

export const moreHooks = {
  /** @param {Adapter} adapter */
  moreInterests({ filter }) {
    const { onAttempt, onMessage, onTimer, onShutdown } = filter;
    return { attempt: !!onAttempt, message: !!onMessage, timer: !!onTimer, shutdown: !!onShutdown };
  },

  /**
   * @param {Adapter} adapter
   * @param {Exchange} exchange
   */
  onAttempt: ({ filter }, exchange) => run(() => filter.onAttempt?.(exchange), nothing),

  /**
   * @param {Adapter} adapter
   * @param {Exchange} exchange
   * @param {Side} sender
   * @param {Message} message
   */
  onMessage: ({ filter }, exchange, sender, message) =>
    run(() => filter.onMessage?.(exchange, sender, message), action),

  /** @param {Adapter} adapter */
  onTimer: ({ filter }) => run(() => filter.onTimer?.(), nothing),

  /** @param {Adapter} adapter */
  onShutdown: ({ filter }) => run(() => filter.onShutdown?.(), nothing),

  settingsSchema: () => JSON.stringify(Reflect.get(Filter, "settingsSchema")),
};

/**
 * Left alone, an exception would trap, and cost the instance.
 * @template T, U
 * @param {() => Returned<T>} hook
 * @param {(returned: T | void) => U} check
 * @returns {U | Promise<U>}
 */
function run(hook, check) {
  const fail = (/** @type {unknown} */ thrown) => {
    throw failure(thrown);
  };
  try {
    const returned = hook();
    return returned instanceof Promise ? returned.then(check).catch(fail) : check(returned);
  } catch (thrown) {
    return fail(thrown);
  }
}

/**
 * @param {Reply | void} reply
 * @returns {Verdict}
 */
function verdict(reply) {
  if (reply === undefined) return { tag: "proceed" };
  if (!isReply(reply)) throw "a hook must return nothing, or { status, headers, body }";
  return { tag: "reply", val: reply };
}

/**
 * @param {MessageAction | void} returned
 * @returns {MessageAction}
 */
function action(returned) {
  if (returned === undefined) return { tag: "pass" };
  if (["pass", "replace", "drop", "close"].includes(returned?.tag)) return returned;
  throw 'onMessage must return nothing, or an action such as { tag: "drop" }';
}

/** @param {unknown} returned */
function nothing(returned) {
  if (returned !== undefined) throw "this hook cannot answer; return nothing, or throw";
}

/** @param {Reply} reply */
function isReply(reply) {
  return (
    Number.isInteger(reply?.status) &&
    Array.isArray(reply.headers) &&
    reply.headers.every((field) => isBytes(field[1])) &&
    isBytes(reply.body)
  );
}

/** @param {unknown} value */
function isBytes(value) {
  return typeof value === "string" || ArrayBuffer.isView(value);
}

/**
 * An error from the gateway keeps its kind, which picks the status.
 * @param {any} thrown
 * @returns {Failure}
 */
function failure(thrown) {
  // What the gateway throws is made in another realm, so `instanceof Error` is false for it.
  const frames = String(thrown?.stack ?? "").split("\n").filter((frame) => !GLUE.test(frame));
  const place = frames.length > 0 ? ` (at ${frames.join(", ")})` : "";
  let payload = thrown?.payload;
  if (payload?.tag === "host") payload = payload.val;
  if (typeof payload?.val !== "string") return { tag: "other", val: String(thrown) + place };
  return { tag: KINDS.includes(payload.tag) ? payload.tag : "other", val: payload.val + place };
}

const KINDS = ["invalid", "denied", "too-large", "unavailable", "timed-out"];
/** Stack frames that say nothing of the filter. */
const GLUE = /^$|(initializer|@src\/hooks)\.js:/;

export const hooks = { Filter: Adapter };
