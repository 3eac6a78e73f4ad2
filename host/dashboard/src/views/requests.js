import { get } from "../api.js";
import { h } from "../dom.js";
import { duration, moment } from "../format.js";
import { listView } from "../listing.js";
import { form, heading, requestLink, routeLink, table } from "../parts.js";
import { answerOf } from "./request.js";

/** @import { Trail } from "../types.js" */

const MOST_LISTED = 200;

export function requestsView() {
  const id = h("input", {
    id: "request-id",
    required: true,
    placeholder: "From an error's answer, or the log",
  });
  const find = form(
    "card padded",
    async () => void (location.hash = `#requests/${encodeURIComponent(id.value.trim())}`),
    h(
      "div",
      { class: "fields one" },
      h("label", {}, "Request id", id),
      h("button", { class: "primary" }, "Show its trail"),
    ),
  );
  find.autocomplete = "off";
  return listView({
    heading: heading(
      "Requests",
      `The latest ${MOST_LISTED} that were refused, failed or slow. An older one may still be found by its id.`,
    ),
    above: find,
    hint: "Find by path, route, status or reason",
    pageSize: 25,
    load: async () =>
      /** @type {Trail[]} */ ((await get(`requests?limit=${MOST_LISTED}`)).requests),
    textOf: (it) =>
      [
        it.id,
        it.path,
        it.route,
        it.status,
        it.refused_by,
        it.reason,
        it.consumer,
        it.client_ip,
      ].join("\n"),
    draw: (trails) => h("div", { class: "card" }, requestTable(trails)),
    whenEmpty: "No request has been refused, has failed or has been slow.",
  });
}

/** @param {Trail[]} trails */
function requestTable(trails) {
  const why = (/** @type {Trail} */ it) => [
    it.refused_by && h("strong", {}, it.refused_by),
    h("small", {}, it.reason),
  ];
  return table(
    trails,
    [
      ["Request", (it) => [`${it.method} ${it.path}`, h("small", {}, requestLink(it.id))], "wraps"],
      ["When", (it) => moment(it.at)],
      ["Route", (it) => routeLink(it.route ?? "")],
      ["Answer", answerOf],
      ["Why", why, "wraps"],
      ["Took", (it) => duration(it.response_ms / 1000), "number"],
    ],
    "",
  );
}
