import { ApiError, signIn } from "../api.js";
import { h } from "../dom.js";
import { form } from "../parts.js";

export function brand() {
  const logo = h("img", { src: "dashboard/logo.svg", alt: "", width: 28, height: 28 });
  return h("div", { class: "brand" }, logo, "Gatewright");
}

/** @param {() => void} proceed */
export function askForToken(proceed) {
  const token = h("input", { id: "token", type: "password", required: true, autocomplete: "off" });
  const refused = new Error("The gateway refused this token.");

  async function submit() {
    token.select();
    // No token has other characters, and a header could not carry all of them.
    if (!/^[!-~]+$/.test(token.value.trim())) throw refused;
    await signIn(token.value.trim()).catch((error) => {
      throw error instanceof ApiError && error.status === 401 ? refused : error;
    });
    proceed();
  }

  const hint = h(
    "small",
    {},
    ["It is ", h("code", {}, "admin.token"), ", or else in the data folder's file "],
    [h("code", {}, "admin-token"), ". This tab keeps it until you close it."],
  );
  const box = form(
    "card",
    submit,
    brand(),
    h("h1", {}, "Sign in"),
    h("label", {}, "Admin token", token),
    hint,
    h("button", { class: "primary" }, "Open the dashboard"),
  );
  document.body.replaceChildren(h("main", { class: "sign-in" }, box));
  token.focus();
}
