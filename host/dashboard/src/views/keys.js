import { call, get, messageOf } from "../api.js";
import { h, show } from "../dom.js";
import { moment } from "../format.js";
import { pager } from "../listing.js";
import { badge, card, dialog, empty, form, heading, table } from "../parts.js";

/** @import { Key, View } from "../types.js" */

const PAGE_SIZE = 50;
/** @type {Record<string, import("../parts.js").Tone>} */
const STATUSES = { active: "good", pending: "warn", revoked: "bad" };

/** @returns {View} */
export function keysView() {
  const list = h("div", { class: "stack" });
  /** For each page up to the one shown, the name that it comes after. */
  let trail = [""];
  let asked = 0;

  async function refresh() {
    const turn = ++asked;
    const after = encodeURIComponent(trail.at(-1) ?? "");
    /** @type {{ keys: Key[], next: string | null }} */
    const { keys, next } = await get(`keys?limit=${PAGE_SIZE}&after=${after}`);
    if (turn !== asked) return;
    const [back, forth] = [trail.slice(0, -1), [...trail, next ?? ""]];
    const controls = pager(
      `Page ${trail.length}`,
      back.length > 0 && (() => turnTo(back)),
      next !== null && (() => turnTo(forth)),
    );
    show(
      list,
      card(
        "Keys",
        null,
        keyTable(keys, () => turnTo(trail)),
        controls,
      ),
    );
  }

  /** @param {string[]} page */
  function turnTo(page) {
    trail = page;
    refresh().catch((error) => show(list, empty(messageOf(error))));
  }

  const about = "The gateway's own keys, which the api-key filter checks.";
  return { elements: [heading("API keys", about), newKeyForm(() => turnTo(trail)), list], refresh };
}

/**
 * @param {Key[]} keys
 * @param {() => void} changed
 */
function keyTable(keys, changed) {
  const revoke = (/** @type {Key} */ { name, revoked }) => {
    const onclick = () => confirmRevoking(name, changed);
    const attributes = {
      class: "quiet",
      "data-key": `revoke ${name}`,
      "aria-label": `Revoke ${name}`,
    };
    return !revoked && h("button", { ...attributes, onclick }, "Revoke");
  };
  return table(
    keys,
    [
      ["Name", (key) => h("strong", {}, key.name), "wraps"],
      ["Status", (key) => badge(STATUSES[key.status] ?? "plain", key.status)],
      ["Services", (key) => key.services?.join(", ") ?? "All", "wraps"],
      ["Rate", (key) => key.rate ?? "–"],
      ["Expires", (key) => (key.expires ? moment(key.expires) : "Never")],
      ["Action", revoke, "number"],
    ],
    "There are no keys yet.",
  );
}

/** @param {() => void} changed */
function newKeyForm(changed) {
  const name = h("input", { id: "key-name", required: true, placeholder: "mobile-app" });
  const services = h("input", { id: "key-services", placeholder: "All, or: orders, stock" });
  const expires = h("input", { id: "key-expires", placeholder: "Never, or: 90d" });
  const rate = h("input", { id: "key-rate", placeholder: "The filter's, or: 100/m" });

  async function submit() {
    const issued = await call("POST", "api/v1/keys", {
      name: name.value.trim(),
      services: services.value.trim()
        ? services.value.split(",").map((it) => it.trim())
        : undefined,
      expires: expires.value.trim() || undefined,
      rate: rate.value.trim() || undefined,
    });
    element.reset();
    reveal(issued.name, issued.key);
    changed();
  }

  const element = form(
    "card padded",
    submit,
    h(
      "div",
      { class: "fields" },
      h("label", {}, "Name", name),
      h("label", {}, "Services", services),
      h("label", {}, "Expires", expires),
      h("label", {}, "Rate", rate),
      h("button", { class: "primary" }, "Create key"),
    ),
  );
  element.autocomplete = "off";
  return element;
}

/**
 * @param {string} name
 * @param {string} key
 */
function reveal(name, key) {
  const secret = h("pre", { class: "secret" }, key);
  const copy = h("button", {}, "Copy");
  copy.onclick = async () => {
    try {
      await navigator.clipboard.writeText(key);
      copy.textContent = "Copied";
    } catch {
      // Browsers offer the clipboard only over HTTPS and on loopback.
      getSelection()?.selectAllChildren(secret);
      copy.textContent = "Selected: copy it now";
    }
  };
  dialog(`The key for ${name}`, (close) => [
    h("p", {}, "It is shown only this once. The gateway keeps nothing but its hash."),
    secret,
    h("div", { class: "row end" }, copy, h("button", { class: "primary", onclick: close }, "Done")),
  ]);
}

/**
 * @param {string} name
 * @param {() => void} changed
 */
function confirmRevoking(name, changed) {
  dialog(`Revoke ${name}?`, (close) => {
    async function submit() {
      await call("POST", `api/v1/keys/${encodeURIComponent(name)}/revoke`);
      close();
      // The button that had the focus is about to go.
      document.querySelector("h1")?.focus({ preventScroll: true });
      changed();
    }
    const cancel = h("button", { type: "button", onclick: close }, "Cancel");
    const buttons = h(
      "div",
      { class: "row end" },
      cancel,
      h("button", { class: "primary bad" }, "Revoke"),
    );
    return form(
      "",
      submit,
      h("p", {}, "Requests with this key will be refused. This cannot be undone."),
      buttons,
    );
  });
}
