import { type Exchange, type Reply, type Settings, bytes, header, problem } from "./gatewright.js";
import type { Hooks } from "./hooks.js";

/** Refuses clients by their `User-Agent`, and marks every answer as checked. */
export class Filter implements Hooks {
  /** Editors complete the settings in gateway.toml from this JSON Schema. */
  static settingsSchema = {
    type: "object",
    properties: {
      "blocked-agents": {
        type: "array",
        items: { type: "string" },
        description: "A client is refused if its User-Agent holds one of these.",
      },
    },
    required: ["blocked-agents"],
  };

  readonly #blockedAgents: string[];

  constructor(settings: Settings) {
    this.#blockedAgents = settings.texts("blocked-agents");
  }

  onRequest(exchange: Exchange): Reply | void {
    // Set now, it is put on whichever response is sent.
    exchange.setHeader("response", "x-checked-by", bytes("{{name}}"));

    const agent = header(exchange, "request", "user-agent") ?? "";
    if (this.#blockedAgents.some((blocked) => agent.includes(blocked))) {
      return problem(exchange, 403, "this client is blocked");
    }
  }
}
