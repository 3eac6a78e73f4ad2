"""Stands in for one of the shop's services: `python3 service.py NAME`.

It registers in Eureka, and prints what it is asked. It has no security code.
"""

import base64
import json
import os
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import unquote, urlsplit
from urllib.request import Request, urlopen

NAME = sys.argv[1]
EUREKA = urlsplit(os.environ.get("EUREKA_URL", "http://localhost:8761/eureka/"))
GATEWAY = f"http://127.0.0.1:{os.environ.get('PORT', '8080')}"
RABBITMQ = os.environ.get("RABBITMQ_API", "http://localhost:15672/api")


def call(method: str, url: str, body: object, headers: dict[str, str]) -> bytes:
    headers = {"Content-Type": "application/json", **headers}
    request = Request(url, json.dumps(body).encode(), headers, method=method)
    with urlopen(request, timeout=10) as answer:
        return bytes(answer.read())


def basic(user_and_password: str) -> dict[str, str]:
    encoded = base64.b64encode(user_and_password.encode()).decode()
    return {"Authorization": f"Basic {encoded}"}


def report(what: str, headers: dict[str, str]) -> str:
    seen = {"service": NAME, "got": what}
    for name in ["x-consumer", "x-user-email", "traceparent", "idempotency-key"]:
        if name in headers:
            seen[name] = headers[name]
    line = json.dumps(seen)
    print(line + "\n", end="", flush=True)
    return line


def place_order(headers: dict[str, str]) -> None:
    """Calls two services through the gateway, with its own key and the user's token."""
    onward = {name: headers[name] for name in ["authorization", "traceparent"]}
    onward["X-API-Key"] = os.environ["ORDER_SERVICE_KEY"]
    call("POST", f"{GATEWAY}/api/payments", {"amount": "19.90"}, onward)
    call("POST", f"{GATEWAY}/api/notifications/email", {"text": "Thanks"}, onward)


class Handler(BaseHTTPRequestHandler):
    def answer(self) -> None:
        self.rfile.read(int(self.headers.get("Content-Length", "0")))
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = report(f"{self.command} {self.path}", headers).encode()
        if (NAME, self.command) == ("order", "POST"):
            place_order(headers)
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def log_message(self, format: str, *args: object) -> None:
        pass


def register(port: int) -> None:
    center = "com.netflix.appinfo.InstanceInfo$DefaultDataCenterInfo"
    instance = {
        "instanceId": NAME,
        "app": NAME.upper(),
        "hostName": "127.0.0.1",
        "ipAddr": "127.0.0.1",
        "status": "UP",
        "port": {"$": port, "@enabled": "true"},
        "dataCenterInfo": {"@class": center, "name": "MyOwn"},
    }
    login, _, host = EUREKA.netloc.rpartition("@")
    url = f"{EUREKA.scheme}://{host}{EUREKA.path.rstrip('/')}/apps/{NAME.upper()}"
    call("POST", url, {"instance": instance}, basic(unquote(login)) if login else {})


def consume() -> None:
    """Polls RabbitMQ's management API, which spares this example a library."""

    def api(method: str, path: str, body: dict[str, object]) -> bytes:
        return call(method, f"{RABBITMQ}/{path}", body, basic("guest:guest"))

    api("PUT", "exchanges/%2F/notifications", {"type": "topic", "durable": True})
    api("PUT", "queues/%2F/outgoing", {"durable": True})
    api("POST", "bindings/%2F/e/notifications/q/outgoing", {"routing_key": "send.*"})
    print("consuming", flush=True)
    while True:
        wish = {"count": 100, "ackmode": "ack_requeue_false", "encoding": "auto"}
        messages: Any = json.loads(api("POST", "queues/%2F/outgoing/get", wish))
        for message in messages:
            report(message["routing_key"], message["properties"]["headers"])
        time.sleep(0.5)


def main() -> None:
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    if NAME == "notification":
        threading.Thread(target=consume, daemon=True).start()
    while True:
        register(server.server_port)
        time.sleep(30)


if __name__ == "__main__":
    main()
