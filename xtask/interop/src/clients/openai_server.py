"""Two mock providers in OpenAI's format: `main` at /v1, and `spare` at /openai/v1.

Usage: openai_server.py PORT
"""

import json
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

USAGE = {"prompt_tokens": 100, "completion_tokens": 200, "total_tokens": 300}


class Provider(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        asked = json.loads(self.rfile.read(int(self.headers["content-length"])))
        name = "spare" if self.path.startswith("/openai/") else "main"
        if self.headers.get_all("authorization") != [f"Bearer the-key-of-the-{name}-one"]:
            self.send_error(401)
        elif (name, asked["model"]) == ("main", "gpt-busy"):
            self.send_error(429)
        elif asked.get("stream"):
            self.begin("text/event-stream")
            for word in ("from", f" {name}"):
                self.event({"choices": [{"index": 0, "delta": {"content": word}}]})
                time.sleep(0.5)
            if asked["stream_options"]["include_usage"]:
                self.event({"choices": [], "usage": USAGE})
            self.wfile.write(b"data: [DONE]\n\n")
        else:
            self.begin("application/json")
            choice = {"index": 0, "message": {"role": "assistant", "content": f"from {name}"}}
            self.wfile.write(json.dumps({"choices": [choice], "usage": USAGE}).encode())

    def begin(self, media_type: str) -> None:
        self.send_response(200)
        self.send_header("content-type", media_type)
        self.end_headers()

    def event(self, data: object) -> None:
        self.wfile.write(f"data: {json.dumps(data)}\n\n".encode())


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Provider).serve_forever()
