/** @import { Exchange, Reply, Settings } from "./gatewright.js" */
import { bytes, header, problem } from "./gatewright.js";

/** Refuses clients by their `User-Agent`, and marks every answer as checked. */
export class Filter {
  /** @param {Settings} settings */
  constructor(settings) {
    this.blockedAgents = settings.texts("blocked-agents");
  }

  /**
   * @param {Exchange} exchange
   * @returns {Reply | void}
   */
  onRequest(exchange) {
    // Set now, it is put on whichever response is sent.
    exchange.setHeader("response", "x-checked-by", bytes("{{name}}"));

    const agent = header(exchange, "request", "user-agent") ?? "";
    if (this.blockedAgents.some((blocked) => agent.includes(blocked))) {
      return problem(exchange, 403, "this client is blocked");
    }
  }
}
