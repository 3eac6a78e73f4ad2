import { call, get } from "../api.js";
import { h } from "../dom.js";
import { count, counted, moment } from "../format.js";
import { listView } from "../listing.js";
import { badge, confirmFirst, flagged, heading, notice, rowButton, table } from "../parts.js";
import { newKeyForm } from "./key-form.js";

/** @import { Key, Route } from "../types.js" */

const KEYS_AT_ONCE = 1000;
const MOST_KEYS = 50_000;
/** Many keys are read less often than the figures. */
const REST_MS_PER_KEY = 2;
/** @type {Record<string, import("../parts.js").Tone>} */
const STATUSES = { active: "good", pending: "warn", revoked: "bad" };
const alphabet = new Intl.Collator("en", { numeric: true });

/** @param {() => void} refresh */
export function keysView(refresh) {
  /** @type {Route[]} */
  let routes = [];
  /** @type {Key[]} */
  let keys = [];
  let freshUntil = 0;
  const services = () => [...new Set(routes.map((it) => it.service))].sort(alphabet.compare);
  function changed() {
    freshUntil = 0;
    refresh();
  }

  return listView({
    heading: heading("API keys", "The gateway's own keys, which the api-key filter checks."),
    above: newKeyForm(services, changed),
    hint: "Find by name, status, plan or service",
    pageSize: 50,
    async load({ traffic }) {
      routes = [...traffic.routes.values()].filter((it) => it.source !== "none");
      if (performance.now() < freshUntil) return keys;
      keys = await allKeys();
      freshUntil = performance.now() + keys.length * REST_MS_PER_KEY;
      return keys;
    },
    textOf: (key) => [key.name, key.status, key.plan, ...(key.services ?? [])].join("\n"),
    draw: (page) => [
      keys.length >= MOST_KEYS &&
        notice(
          "warn",
          `No more than ${count(MOST_KEYS)} keys are read`,
          "`gatewright key list` has all.",
        ),
      h("div", { class: "card" }, keyTable(page, routes, changed)),
    ],
    whenEmpty: "There are no keys yet.",
  });
}

async function allKeys() {
  /** @type {Key[]} */
  const keys = [];
  /** @type {string | null} */
  let after = "";
  while (after !== null && keys.length < MOST_KEYS) {
    /** @type {{ keys: Key[], next: string | null }} */
    const page = await get(`keys?limit=${KEYS_AT_ONCE}&after=${encodeURIComponent(after)}`);
    keys.push(...page.keys);
    after = page.next;
  }
  return keys.sort((one, other) => alphabet.compare(one.name, other.name));
}

/**
 * @param {Key[]} keys
 * @param {Route[]} routes
 * @param {() => void} changed
 */
function keyTable(keys, routes, changed) {
  const revoke = (/** @type {Key} */ { name }) =>
    confirmFirst(
      "Revoke",
      name,
      "Requests with this key will be refused. This cannot be undone.",
      () => call("POST", `api/v1/keys/${encodeURIComponent(name)}/revoke`),
      changed,
    );
  const known = new Set(routes.map((it) => it.service));
  return table(
    keys,
    [
      ["Name", (key) => h("strong", {}, key.name), "wraps"],
      ["Status", (key) => badge(STATUSES[key.status] ?? "plain", key.status)],
      ["Services", (key) => servicesOf(key, known), "wraps"],
      ["Plan", (key) => key.plan ?? "–", "wraps"],
      ["Rate", (key) => rateOf(key, routes), "wraps"],
      ["Expires", (key) => (key.expires ? moment(key.expires) : "Never")],
      [
        "Action",
        (key) => !key.revoked && rowButton("Revoke", key.name, () => revoke(key)),
        "number",
      ],
    ],
    "",
  );
}

/**
 * @param {Key} key
 * @param {Set<string>} known
 */
function servicesOf({ services }, known) {
  if (!services) return badge("plain", "every service");
  const unknown = services.filter((it) => !known.has(it));
  return [
    services.join(", "),
    unknown.length > 0 && caveat(`No route has the service ${unknown.join(", ")}`),
  ];
}

/**
 * @param {Key} key
 * @param {Route[]} routes
 */
function rateOf({ rate, services }, routes) {
  if (!rate) return "–";
  const uses = (/** @type {Route} */ route, /** @type {string} */ name) =>
    route.filters.some((it) => it.use === name);
  const own = routes.filter(
    (it) => (services?.includes(it.service) ?? true) && uses(it, "api-key"),
  );
  const unlimited = own.filter((it) => !uses(it, "rate-limit")).length;
  const where = unlimited === own.length ? "its routes" : counted(unlimited, "route");
  return [rate, unlimited > 0 && caveat(`No rate-limit filter applies it on ${where}`)];
}

/** @param {string} text */
function caveat(text) {
  return h("small", {}, flagged("warn", 1, text));
}
