// Conveniences over the gateway's interface, wit/filter.wit.

/** @typedef {import("gatewright:filter/http@1.1.0").Exchange} Exchange */
/** @typedef {import("gatewright:filter/http@1.1.0").BodyStream} BodyStream */
/** @typedef {import("gatewright:filter/http@1.1.0").Side} Side */
/** @typedef {import("gatewright:filter/types@1.1.0").Reply} Reply */
/** @typedef {import("gatewright:filter/more-hooks@1.1.0").Message} Message */
/** @typedef {import("gatewright:filter/more-hooks@1.1.0").MessageAction} MessageAction */

const encoder = new TextEncoder();
// By default a leading byte order mark is dropped, and two different values would read as one.
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

/** @param {string} value */
export function bytes(value) {
  return encoder.encode(value);
}

/**
 * What is not UTF-8 becomes U+FFFD.
 * @param {Uint8Array} value
 */
export function text(value) {
  return decoder.decode(value);
}

/**
 * A header's first value, as text.
 * @param {Exchange} exchange
 * @param {Side} side
 * @param {string} name
 */
export function header(exchange, side, name) {
  const value = exchange.header(side, name);
  return value && text(value);
}

/**
 * An answer in the form of the gateway's own errors.
 * @param {Exchange} exchange
 * @param {number} status
 * @param {string} detail
 * @returns {Reply}
 */
export function problem(exchange, status, detail) {
  const body = { type: "about:blank", status, request_id: exchange.property("request.id"), detail };
  return {
    status,
    headers: [["content-type", bytes("application/problem+json")]],
    body: bytes(JSON.stringify(body)),
  };
}

/** Thrown by a filter's constructor, this is shown at the key's line in gateway.toml. */
export class SettingError extends Error {
  /**
   * @param {string} key
   * @param {string} message
   */
  constructor(key, message) {
    super(`${key}: ${message}`);
  }
}

/**
 * The keys of the filter's entry in gateway.toml. One without a fallback is required, and one that
 * the constructor does not read is refused. A string may stand for a number or a boolean, since
 * that is how `"${LIMIT}"` arrives.
 */
export class Settings {
  /** @type {Map<string, unknown>} */
  #values;
  /** @type {Set<string>} */
  #read = new Set();

  /** @param {string} json */
  constructor(json) {
    this.#values = new Map(Object.entries(JSON.parse(json)));
  }

  /**
   * A setting of any type, such as a table.
   * @param {string} key
   * @param {unknown} [fallback]
   * @returns {unknown}
   */
  value(key, fallback) {
    this.#read.add(key);
    const value = this.#values.get(key) ?? fallback;
    if (value === undefined) throw new SettingError(key, "is required; add it");
    return value;
  }

  /**
   * @param {string} key
   * @param {string} [fallback]
   */
  text(key, fallback) {
    const value = this.value(key, fallback);
    if (typeof value !== "string") throw new SettingError(key, "must be a string");
    return value;
  }

  /**
   * One string may stand for a list of one.
   * @param {string} key
   * @param {string[]} [fallback]
   */
  texts(key, fallback) {
    const values = [this.value(key, fallback)].flat();
    if (values.every((value) => typeof value === "string")) return values;
    throw new SettingError(key, "must be a list of strings");
  }

  /**
   * @param {string} key
   * @param {number} [fallback]
   */
  number(key, fallback) {
    const value = this.value(key, fallback);
    const number = typeof value === "string" && value.trim() ? Number(value) : value;
    if (typeof number === "number" && Number.isFinite(number)) return number;
    throw new SettingError(key, "must be a number");
  }

  /**
   * @param {string} key
   * @param {boolean} [fallback]
   */
  boolean(key, fallback) {
    const value = this.value(key, fallback);
    if (value === true || value === "true") return true;
    if (value === false || value === "false") return false;
    throw new SettingError(key, "must be true or false");
  }

  refuseUnread() {
    const unknown = [...this.#values.keys()].find((key) => !this.#read.has(key));
    if (unknown === undefined) return;
    const known = [...this.#read].join(", ") || "no settings";
    throw new SettingError(unknown, `is unknown; this filter takes ${known}`);
  }
}
