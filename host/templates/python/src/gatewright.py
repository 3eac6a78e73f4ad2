"""Conveniences over the gateway's interface, wit/filter.wit."""

import json
import math

from componentize_py_types import Err
from wit_world.exports import more_hooks as websocket
from wit_world.imports import files, jwt, limiter, outbound, store, telemetry, timer, types
from wit_world.imports.http import BodyStream, Exchange, Side, reserve_header
from wit_world.imports.types import Reply

__all__ = [
    "BodyStream",
    "Err",
    "Exchange",
    "Reply",
    "SettingError",
    "Settings",
    "Side",
    "files",
    "header",
    "jwt",
    "limiter",
    "outbound",
    "problem",
    "reserve_header",
    "store",
    "telemetry",
    "timer",
    "types",
    "websocket",
]


def header(exchange: Exchange, side: Side, name: str) -> str | None:
    """A header's first value, as text. What is not UTF-8 becomes U+FFFD."""
    value = exchange.header(side, name)
    return None if value is None else value.decode(errors="replace")


def problem(exchange: Exchange, status: int, detail: str) -> Reply:
    """An answer in the form of the gateway's own errors."""
    request_id = exchange.property("request.id")
    body = {"type": "about:blank", "status": status, "request_id": request_id, "detail": detail}
    headers = [("content-type", b"application/problem+json")]
    return Reply(status, headers, json.dumps(body, separators=(",", ":")).encode())


class SettingError(Exception):
    """Raised by a filter's `__init__`, this is shown at the key's line in gateway.toml."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(f"{key}: {message}")


class Settings:
    """The keys of the filter's entry in gateway.toml.

    One without a fallback is required, and one that `__init__` does not read is refused. A string
    may stand for a number or a boolean, since that is how `"${LIMIT}"` arrives.
    """

    def __init__(self, text: str) -> None:
        self._values: dict[str, object] = json.loads(text)
        self._read: set[str] = set()

    def value(self, key: str, fallback: object = None) -> object:
        """A setting of any type, such as a table."""
        self._read.add(key)
        value = self._values.get(key, fallback)
        if value is None:
            raise SettingError(key, "is required; add it")
        return value

    def text(self, key: str, fallback: str | None = None) -> str:
        value = self.value(key, fallback)
        if not isinstance(value, str):
            raise SettingError(key, "must be a string")
        return value

    def texts(self, key: str, fallback: list[str] | None = None) -> list[str]:
        """One string may stand for a list of one."""
        value = self.value(key, fallback)
        values = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) for item in values):
            raise SettingError(key, "must be a list of strings")
        return [str(item) for item in values]

    def number(self, key: str, fallback: float | None = None) -> float:
        try:
            number = float(str(self.value(key, fallback)))
        except ValueError:
            number = math.nan
        if not math.isfinite(number):
            raise SettingError(key, "must be a number")
        return number

    def boolean(self, key: str, fallback: bool | None = None) -> bool:
        value = self.value(key, fallback)
        if not isinstance(value, bool) and value not in ("true", "false"):
            raise SettingError(key, "must be true or false")
        return value in (True, "true")

    def refuse_unread(self) -> None:
        for key in self._values:
            if key not in self._read:
                known = ", ".join(sorted(self._read)) or "no settings"
                raise SettingError(key, f"is unknown; this filter takes {known}")
