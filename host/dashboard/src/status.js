// What an operator should know, whichever view is open.

import { h } from "./dom.js";
import { moment } from "./format.js";
import { notice } from "./parts.js";

/** @param {import("./types.js").Status} status */
export function statusNotices({ ready, last_reload: reload, restart_needed, generation }) {
  return [
    !ready && notice("warn", "The gateway is stopping"),
    reload?.error &&
      notice(
        "bad",
        "The last reload failed",
        h("code", {}, reload.error),
        h("small", {}, `${moment(reload.at)} · generation ${generation} is still being served`),
      ),
    restart_needed.length > 0 &&
      notice("warn", "These changes need a restart", h("code", {}, restart_needed.join(", "))),
  ];
}
