import { call } from "../api.js";
import { h, show } from "../dom.js";
import { dialog, form } from "../parts.js";

const MOST_OFFERED = 100;

/**
 * @param {() => string[]} known The services of the gateway's routes.
 * @param {() => void} changed
 */
export function newKeyForm(known, changed) {
  const name = h("input", { id: "key-name", required: true, placeholder: "mobile-app" });
  const offers = h("datalist", { id: "known-services" });
  const services = h("input", {
    id: "key-services",
    list: offers.id,
    placeholder: "Empty for all",
  });
  const expires = h("input", { id: "key-expires", placeholder: "90d, or empty" });
  const rate = h("input", { id: "key-rate", placeholder: "100/m, or empty" });
  const plan = h("input", { id: "key-plan", placeholder: "free, or empty" });
  const typed = () => services.value.split(",").map((it) => it.trim());

  // A browser completes the whole field, so each offer begins with the services chosen so far.
  services.onfocus = services.oninput = () => {
    const chosen = typed();
    const begun = chosen.pop()?.toLowerCase() ?? "";
    const fitting = known().filter(
      (it) => !chosen.includes(it) && it.toLowerCase().includes(begun),
    );
    const options = fitting
      .slice(0, MOST_OFFERED)
      .map((it) => h("option", { value: [...chosen, it].join(", ") }));
    show(offers, options);
  };

  async function submit() {
    const chosen = typed().filter(Boolean);
    const unknown = chosen.find((it) => !known().includes(it));
    if (unknown !== undefined) {
      throw new Error(
        `No route has the service "${unknown}". Choose from the list, or leave the field empty for all services.`,
      );
    }
    const issued = await call("POST", "api/v1/keys", {
      name: name.value.trim(),
      // A field of commas alone is refused, not taken for all services.
      services: services.value.trim() ? chosen : undefined,
      expires: expires.value.trim() || undefined,
      rate: rate.value.trim() || undefined,
      plan: plan.value.trim() || undefined,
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
      h("label", {}, "Services", services, offers),
      h("label", {}, "Expires", expires),
      h("label", {}, "Rate", rate),
      h("label", {}, "Plan", plan),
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
