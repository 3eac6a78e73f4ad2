from typing import ClassVar

from gatewright import Exchange, Reply, Settings, Side, header, problem


class Filter:
    """Refuses clients by their `User-Agent`, and marks every answer as checked."""

    # Editors complete the settings in gateway.toml from this JSON Schema.
    settings_schema: ClassVar[object] = {
        "type": "object",
        "properties": {
            "blocked-agents": {
                "type": "array",
                "items": {"type": "string"},
                "description": "A client is refused if its User-Agent holds one of these.",
            },
        },
        "required": ["blocked-agents"],
    }

    def __init__(self, settings: Settings) -> None:
        self.blocked_agents = settings.texts("blocked-agents")

    def on_request(self, exchange: Exchange) -> Reply | None:
        # Set now, it is put on whichever response is sent.
        exchange.set_header(Side.RESPONSE, "x-checked-by", b"{{name}}")

        agent = header(exchange, Side.REQUEST, "user-agent") or ""
        if any(blocked in agent for blocked in self.blocked_agents):
            return problem(exchange, 403, "this client is blocked")
        return None
