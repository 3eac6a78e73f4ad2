import { get } from "../api.js";
import { h } from "../dom.js";
import { moment } from "../format.js";
import { listView } from "../listing.js";
import { badge, heading, requestLink, routeLink, table } from "../parts.js";

/** @import { Failure } from "../types.js" */

export function failuresView() {
  return listView({
    heading: heading(
      "Failures",
      "The latest failures of each filter. The log has more under each request's id.",
    ),
    hint: "Find by plugin, route, cause or id",
    pageSize: 25,
    load: async () => /** @type {Failure[]} */ ((await get("failures")).failures),
    textOf: (it) =>
      [it.plugin, it.route, it.cause, it.message, it.request_id, it.trace_id].join("\n"),
    draw: (failures) => h("div", { class: "card" }, failureTable(failures)),
    whenEmpty: "No filter has failed since the gateway started.",
  });
}

/** @param {Failure[]} failures */
function failureTable(failures) {
  const plugin = (/** @type {Failure} */ it) => [
    h("strong", {}, it.plugin),
    h("small", {}, it.hook, it.candidate && " · candidate"),
  ];
  const detail = (/** @type {Failure} */ it) => [
    it.message,
    h("small", {}, "Request ", requestLink(it.request_id)),
    it.trace_id && h("small", {}, "Trace ", h("code", {}, it.trace_id)),
  ];
  return table(
    failures,
    [
      ["When", (it) => moment(it.at)],
      ["Plugin", plugin],
      ["Route", (it) => routeLink(it.route ?? ""), "wraps"],
      ["Cause", (it) => badge("bad", it.cause)],
      ["What happened", detail, "wraps"],
    ],
    "",
  );
}
