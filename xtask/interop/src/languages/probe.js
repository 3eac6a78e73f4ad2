// Takes the place of a new project's filter, and uses one part of the interface for each path.

/** @import { BodyStream, Exchange, Message, MessageAction, Reply, Settings, Side } from "./gatewright.js" */
import * as files from "gatewright:filter/files@1.1.0";
import { callerClaims, requireIssuer, verify } from "gatewright:filter/jwt@1.1.0";
import { charge, lease, take } from "gatewright:filter/limiter@1.1.0";
import { send, sendAll } from "gatewright:filter/outbound@1.1.0";
import * as store from "gatewright:filter/store@1.1.0";
import { every } from "gatewright:filter/timer@1.1.0";
import { bytes, header, problem, text } from "./gatewright.js";

/**
 * @param {unknown} value
 * @returns {Reply}
 */
function answer(value) {
  return { status: 200, headers: [], body: bytes(String(value)) };
}

/** @param {string} body */
async function echo(body) {
  return (await fetch("http://backend/echo", { method: "POST", body })).text();
}

export class Filter {
  /** @param {Settings} settings */
  constructor(settings) {
    settings.texts("blocked-agents");
    this.step = settings.number("step", 1);
    if (settings.boolean("broken", false)) throw new RangeError("no good");
    requireIssuer("test");
    every(3_600_000n, false);
  }

  /**
   * @param {Exchange} exchange
   * @returns {Reply | void | Promise<Reply>}
   */
  onRequest(exchange) {
    switch (exchange.pathParam("what")) {
      case "token":
        try {
          return answer(verify("test", header(exchange, "request", "token") ?? "").text("/sub"));
        } catch (error) {
          if (/** @type {any} */ (error).payload?.tag !== "token") throw error;
          return problem(exchange, 401, "bad token");
        }
      case "body": {
        const order = JSON.parse(text(exchange.body("request")));
        return exchange.setBody("request", bytes(JSON.stringify({ ...order, seen: true })));
      }
      case "stream":
        return exchange.streamBody("request", bytes(">"));
      case "store": {
        const count = store.increment("own", "count", BigInt(this.step), undefined);
        store.set("own", "last", bytes(`${count}`), 60_000n);
        return answer(text(store.get("own", "last") ?? bytes("")));
      }
      case "limiter":
        return answer(take("all", { perSecond: 0.001, capacity: 5n }, 1n).remaining);
      case "outbound": {
        const pathAndQuery = `/${exchange.query()}`;
        const call = { method: "POST", pathAndQuery, headers: [], body: bytes("ping") };
        return answer(text(send("backend", call).body));
      }
      case "strings": {
        /** @type {any} */
        const word = "café";
        exchange.setHeader("request", "x-word", word);
        exchange.appendHeader("request", "x-word", word);
        exchange.setBody("request", word);
        store.set("own", "word", word, undefined);
        const call = { method: "POST", pathAndQuery: "/echo", headers: [], body: word };
        const seen = [
          ...exchange.headerValues("request", "x-word"),
          exchange.body("request"),
          store.get("own", "word") ?? bytes(""),
          send("backend", call).body,
        ];
        return { status: 200, headers: [], body: /** @type {any} */ (seen.map(text).join(" ")) };
      }
      case "number":
        return exchange.setHeader("request", "x-count", /** @type {any} */ (7));
      case "ungranted":
        return answer(store.get("other", "key"));
      case "network":
        return fetch(`http://127.0.0.1:${exchange.query()}/network`).then(answer);
      case "random":
        return answer(`${Math.random()} ${crypto.randomUUID()}`);
      case "fetch":
        return Promise.all(["ping", "pong"].map(echo)).then((words) => answer(words.join(" ")));
      case "parallel": {
        const call = { method: "GET", pathAndQuery: "/", headers: [], body: bytes("") };
        const results = sendAll([["backend", call], ["backend", call]]);
        return answer(results.map((it) => (it.tag === "ok" ? text(it.val.body) : "")).join(" "));
      }
      case "trailers":
        // They come after the body, which would stream past before the response.
        exchange.trailers("request");
        return undefined;
      case "file":
        return answer(text(files.read("data", 2n, 3)));
      case "caller":
        exchange.setReason("as asked");
        return answer(`${exchange.caller().subject} ${callerClaims()?.text("/plan")}`);
      case "state": {
        const bucket = { perSecond: 0.001, capacity: 5n };
        charge("debt", bucket, 6n);
        store.set("own:durable", "kept", bytes(""), undefined);
        const seen = [take("debt", bucket, 0n).allowed, lease("one", 1), lease("one", 1)];
        return answer([...seen.map(Number), ...store.keys("own:durable", "k", undefined)].join(" "));
      }
      case "streamed":
        exchange.streamReply(bytes("!"));
        return answer("own");
      case "throw":
        throw new RangeError("no good");
    }
  }

  /** @param {Exchange} exchange */
  onResponse(exchange) {
    const what = exchange.pathParam("what");
    if (what === "body") exchange.setBody("response", bytes(`[${text(exchange.body("response"))}]`));
    if (what === "stream") exchange.streamBody("response", bytes("<"));
    if (what === "drain") exchange.streamResponseToEnd(bytes(""));
    if (what === "trailers") exchange.setTrailers("response", exchange.trailers("request"));
    if (exchange.status() === 429) exchange.forward("backend", "/again", undefined);
  }

  /** @param {Exchange} exchange */
  onAttempt(exchange) {
    exchange.appendHeader("request", "x-attempt", bytes("signed"));
  }

  /**
   * @param {Exchange} _exchange
   * @param {Side} sender
   * @param {Message} message
   * @returns {MessageAction | void}
   */
  onMessage(_exchange, sender, { val }) {
    if (val === "drop") return { tag: "drop" };
    if (val === "who") return { tag: "replace", val: { tag: "text", val: sender } };
    if (val === "close") return { tag: "close", val: [4000, "as asked"] };
  }

  onTimer() {
    store.increment("own", "runs", 1n, undefined);
  }

  onShutdown() {
    store.increment("own", "runs", 10n, undefined);
  }

  /**
   * @param {Side} _side
   * @param {BodyStream} body
   * @param {Uint8Array} state
   */
  onBody(_side, body, state) {
    for (let chunk = body.read(); chunk; chunk = body.read()) body.write(chunk);
    body.write(state);
    body.setAttribute("read", "all");
  }

  /** @param {Exchange} exchange */
  onComplete(exchange) {
    if (exchange.pathParam("what") === "late") throw new RangeError("too late");
    if (exchange.pathParam("what") !== "drain") return;
    store.set("own", "read", bytes(exchange.attribute("read") ?? "part"), undefined);
  }
}
