// The navigation, the view that the address names, and the clock that keeps it fresh.

import { get, messageOf, signOut } from "./api.js";
import { h, show, svg } from "./dom.js";
import { notice, routeName } from "./parts.js";
import { statusNotices } from "./status.js";
import { themeButton } from "./theme.js";
import { Traffic } from "./traffic.js";
import { explainView } from "./views/explain.js";
import { failuresView } from "./views/failures.js";
import { keysView } from "./views/keys.js";
import { outboxView } from "./views/outbox.js";
import { overviewView } from "./views/overview.js";
import { pluginsView } from "./views/plugins.js";
import { requestView } from "./views/request.js";
import { requestsView } from "./views/requests.js";
import { routeView } from "./views/route.js";
import { routesView } from "./views/routes.js";
import { brand } from "./views/sign-in.js";
import { upstreamsView } from "./views/upstreams.js";
import { usageView } from "./views/usage.js";

/** @import { Status, View } from "./types.js" */

const PAUSE_MS = 2000;
/** With very many routes, asking takes no more than about a fifth of the time. */
const REST_FACTOR = 4;

/** @type {[name: string, title: string, open: (changed: () => void) => View, icon: string][]} */
const SECTIONS = [
  ["overview", "Overview", overviewView, "M3 12h4l3-8 4 16 3-8h4"],
  ["routes", "Routes", routesView, "M3 12h5l5-6h8M8 12l5 6h8M18 3l3 3-3 3M18 15l3 3-3 3"],
  ["requests", "Requests", requestsView, "M4 6h7M8 12h9M13 18h7"],
  ["upstreams", "Upstreams", upstreamsView, "M4 4h16v6H4zM4 14h16v6H4zM8 7h0M8 17h0"],
  ["plugins", "Plugins", pluginsView, "M9 3v5M15 3v5M6 8h12v4a6 6 0 0 1-12 0zM12 18v3"],
  ["failures", "Failures", failuresView, "M12 4 3 20h18zM12 10v4M12 17h0"],
  ["explain", "Explain", explainView, "M4 11a7 7 0 1 0 14 0 7 7 0 1 0-14 0M16 16l5 5"],
  ["keys", "API keys", keysView, "M3 16a5 5 0 1 0 10 0 5 5 0 1 0-10 0M12 12l8-8M17 7l3 3"],
  ["usage", "Usage", usageView, "M5 20v-8M12 20V4M19 20V9"],
  ["outbox", "Outbox", outboxView, "M4 14v6h16v-6M12 15V4M8 8l4-4 4 4"],
];

/** The sections whose items have pages of their own, at `#SECTION/ID`. */
const ITEM_VIEWS = new Map([
  ["routes", routeView],
  ["requests", requestView],
]);

export function openShell() {
  const traffic = new Traffic();
  const nav = h("nav", { "aria-label": "Sections" });
  const notices = h("div", { class: "stack", role: "status" });
  const content = h("div", { class: "stack" });
  const focusHeading = () => content.querySelector("h1")?.focus({ preventScroll: true });
  /** @type {View} */
  let view;
  /** @type {Status | undefined} */
  let status;
  let trouble = "";
  let isPaused = false;

  /** @param {boolean} takesReading */
  async function refresh(takesReading) {
    try {
      // Only an answer from the gateway may take the warning away.
      if (takesReading || trouble || !status) {
        const answers = await Promise.all([get("status"), get("routes")]);
        status = /** @type {Status} */ (answers[0]);
        traffic.add(answers[1], status.started_at);
      }
      await view.refresh?.({ status, traffic });
      trouble = "";
    } catch (error) {
      trouble = messageOf(error);
    }
    showNotices();
  }

  function showNotices() {
    show(
      notices,
      isPaused && notice("plain", "Updates are paused"),
      trouble && notice("bad", "What you see may be out of date", trouble),
      status && statusNotices(status),
    );
  }

  /** @param {number} tookBefore The milliseconds that the previous reading took. */
  async function keepFresh(tookBefore) {
    const began = performance.now();
    if (!isPaused && !document.hidden) await refresh(true);
    const took = trouble ? 0 : performance.now() - began;
    // One slow reading is a stall, not a reason to rest.
    setTimeout(keepFresh, Math.max(PAUSE_MS, REST_FACTOR * Math.min(took, tookBefore)), took);
  }

  function navigate() {
    const [name, ...rest] = location.hash.slice(1).split("?")[0].split("/");
    const section = SECTIONS.find((it) => it[0] === name) ?? SECTIONS[0];
    const openOne = rest.length > 0 && ITEM_VIEWS.get(name);
    const id = decoded(rest.join("/"));
    view = openOne ? openOne(id) : section[2](() => refresh(false));
    document.title = `${openOne ? routeName(id) : section[1]} · Gatewright`;
    show(
      nav,
      SECTIONS.map((it) => link(it, it === section)),
    );
    content.replaceChildren(...view.elements);
  }

  const pause = h("button", { id: "pause", class: "quiet" }, "Pause updates");
  pause.onclick = () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume updates" : "Pause updates";
    showNotices();
  };
  const leave = h("button", { id: "sign-out", class: "quiet", onclick: signOut }, "Sign out");
  const header = h(
    "header",
    {},
    brand(),
    nav,
    h("div", { class: "tools" }, pause, themeButton(), leave),
  );
  document.body.replaceChildren(
    h("button", { class: "skip", onclick: focusHeading }, "Skip to the content"),
    h("div", { class: "shell" }, header, h("main", { class: "stack" }, notices, content)),
  );
  addEventListener("hashchange", () => {
    navigate();
    scrollTo(0, 0);
    focusHeading();
    refresh(false);
  });
  navigate();
  focusHeading();
  keepFresh(0);
}

/**
 * @param {(typeof SECTIONS)[number]} section
 * @param {boolean} isCurrent
 */
function link([name, title, , icon], isCurrent) {
  const picture = svg(
    "svg",
    { viewBox: "0 0 24 24", "aria-hidden": "true" },
    svg("path", { d: icon }),
  );
  return h("a", { href: `#${name}`, "aria-current": isCurrent && "page" }, picture, title);
}

/** @param {string} text */
function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}
