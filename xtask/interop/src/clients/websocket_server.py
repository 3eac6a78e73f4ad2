"""Echoes, and closes with 4401 when it is told `leave`. Usage: websocket_server.py PORT"""

import sys

from websockets.sync.server import ServerConnection, serve


def echo(connection: ServerConnection) -> None:
    for message in connection:
        if message == "leave":
            connection.close(4401, "expired")
        else:
            connection.send(message)


with serve(echo, "127.0.0.1", int(sys.argv[1]), max_size=None) as server:
    server.serve_forever()
