"""Takes the place of a new project's filter, and uses one part of the interface for each path."""

import json
import random
import socket
import uuid
from typing import Any

from gatewright import (
    BodyStream,
    Err,
    Exchange,
    Reply,
    Settings,
    Side,
    files,
    header,
    jwt,
    limiter,
    outbound,
    problem,
    store,
    timer,
    websocket,
)


def answer(value: object) -> Reply:
    return Reply(200, [], str(value).encode())


async def later() -> None:
    pass


class Filter:
    def __init__(self, settings: Settings) -> None:
        settings.texts("blocked-agents")
        self.step = int(settings.number("step", 1))
        if settings.boolean("broken", False):
            raise ValueError("no good")
        jwt.require_issuer("test")
        timer.every(3_600_000, False)

    def on_request(self, exchange: Exchange) -> Any:
        match exchange.path_param("what"):
            case "token":
                try:
                    token = header(exchange, Side.REQUEST, "token") or ""
                    return answer(jwt.verify("test", token).text("/sub"))
                except Err as error:
                    if not isinstance(error.value, jwt.Rejection_Token):
                        raise
                    return problem(exchange, 401, "bad token")
            case "body":
                order = json.loads(exchange.body(Side.REQUEST)) | {"seen": True}
                exchange.set_body(Side.REQUEST, json.dumps(order, separators=(",", ":")).encode())
            case "stream":
                exchange.stream_body(Side.REQUEST, b">")
            case "store":
                count = store.increment("own", "count", self.step, None)
                store.set("own", "last", str(count).encode(), 60_000)
                return answer((store.get("own", "last") or b"").decode())
            case "limiter":
                return answer(limiter.take("all", limiter.Bucket(0.001, 5), 1).remaining)
            case "outbound":
                call = outbound.Call("POST", f"/{exchange.query()}", [], b"ping", None)
                return answer(outbound.send("backend", call).body.decode())
            case "ungranted":
                return answer(store.get("other", "key"))
            case "network":
                with socket.socket() as connection:
                    connection.connect(("127.0.0.1", int(exchange.query() or "")))
                    return answer(connection.send(b"GET /network HTTP/1.1\r\n\r\n"))
            case "random":
                return answer(f"{random.random()} {uuid.uuid4()}")
            case "import":
                import fractions

                return answer(fractions.Fraction(1, 2))
            case "parallel":
                call = outbound.Call("GET", "/", [], b"", None)
                results: list[Any] = outbound.send_all([("backend", call)] * 2)
                return answer(" ".join(result.value.body.decode() for result in results))
            case "trailers":
                # They come after the body, which would stream past before the response.
                exchange.trailers(Side.REQUEST)
                return None
            case "file":
                return answer(files.read("data", 2, 3).decode())
            case "caller":
                exchange.set_reason("as asked")
                claims = jwt.caller_claims()
                return answer(f"{exchange.caller().subject} {claims and claims.text('/plan')}")
            case "state":
                bucket = limiter.Bucket(0.001, 5)
                limiter.charge("debt", bucket, 6)
                store.set("own:durable", "kept", b"", None)
                seen = [limiter.take("debt", bucket, 0).allowed]
                seen += [limiter.lease("one", 1), limiter.lease("one", 1)]
                keys = store.keys("own:durable", "k", None)
                return answer(" ".join([str(int(it)) for it in seen] + keys))
            case "streamed":
                exchange.stream_reply(b"!")
                return answer("own")
            case "async":
                return later()
            case "throw":
                raise ValueError("no good")
        return None

    def on_response(self, exchange: Exchange) -> None:
        what = exchange.path_param("what")
        if what == "body":
            exchange.set_body(Side.RESPONSE, b"[" + exchange.body(Side.RESPONSE) + b"]")
        if what == "stream":
            exchange.stream_body(Side.RESPONSE, b"<")
        if what == "drain":
            exchange.stream_response_to_end(b"")
        if what == "trailers":
            exchange.set_trailers(Side.RESPONSE, exchange.trailers(Side.REQUEST))
        if exchange.status() == 429:
            exchange.forward("backend", "/again", None)

    def on_attempt(self, exchange: Exchange) -> None:
        exchange.append_header(Side.REQUEST, "x-attempt", b"signed")

    def on_message(
        self, exchange: Exchange, sender: Side, message: websocket.Message
    ) -> websocket.MessageAction | None:
        match message.value:
            case "drop":
                return websocket.MessageAction_Drop()
            case "who":
                return websocket.MessageAction_Replace(websocket.Message_Text(sender.name.lower()))
            case "close":
                return websocket.MessageAction_Close((4000, "as asked"))
        return None

    def on_timer(self) -> None:
        store.increment("own", "runs", 1, None)

    def on_shutdown(self) -> None:
        store.increment("own", "runs", 10, None)

    def on_body(self, side: Side, body: BodyStream, state: bytes) -> None:
        while (chunk := body.read()) is not None:
            body.write(chunk)
        body.write(state)
        body.set_attribute("read", "all")

    def on_complete(self, exchange: Exchange) -> None:
        if exchange.path_param("what") == "late":
            raise ValueError("too late")
        if exchange.path_param("what") == "drain":
            store.set("own", "read", (exchange.attribute("read") or "part").encode(), None)
