"""The component's entry point: fits the class in filter.py to the gateway's `hooks` interface.

componentize-py finds this module and its two classes by their names.
"""

from collections.abc import Coroutine
from traceback import walk_tb
from typing import Any, Self, get_args

from wit_world import exports
from wit_world.exports import hooks
from wit_world.exports.hooks import Interest, Verdict, Verdict_Proceed, Verdict_Reply

import filter as source
from gatewright import (
    BodyStream,
    Err,
    Exchange,
    Reply,
    SettingError,
    Settings,
    Side,
    jwt,
    telemetry,
    types,
)

INTERESTS = {
    "on_request": Interest.REQUEST,
    "on_response": Interest.RESPONSE,
    "on_complete": Interest.COMPLETE,
}


class Hooks(exports.Hooks):
    pass


class Filter(hooks.Filter):
    def __init__(self, inner: source.Filter) -> None:
        self.inner = inner

    @classmethod
    def configure(cls, settings: str) -> Self:
        try:
            entry = Settings(settings)
            adapter = cls(source.Filter(entry))
            entry.refuse_unread()
        except SettingError as error:
            raise Err(str(error)) from None
        except Exception as error:
            raise Err(failure(error).value) from error
        if not adapter.interests():
            raise Err("the filter has no hook; define on_request, on_response or on_complete")
        return adapter

    def interests(self) -> Interest:
        return Interest(sum(i.value for hook, i in INTERESTS.items() if hasattr(self.inner, hook)))

    def on_request(self, exchange: Exchange) -> Verdict:
        return self.run("on_request", exchange)

    def on_response(self, exchange: Exchange) -> Verdict:
        return self.run("on_response", exchange)

    def on_body(self, side: Side, body: BodyStream, state: bytes) -> None:
        self.run("on_body", side, body, state)

    def on_complete(self, exchange: Exchange) -> None:
        try:
            self.run("on_complete", exchange)
        except Err as error:
            fields = [("hook", "on-complete"), ("cause", error.value.value)]
            telemetry.log(telemetry.Level.ERROR, "filter failed", fields)

    def run(self, hook: str, *arguments: object) -> Verdict:
        """Left alone, an exception would trap, and cost the instance."""
        try:
            return verdict(getattr(self.inner, hook)(*arguments))
        except Exception as error:
            raise Err(failure(error)) from error


def verdict(returned: object) -> Verdict:
    if returned is None:
        return Verdict_Proceed()
    if isinstance(returned, Reply):
        return Verdict_Reply(returned)
    if isinstance(returned, Coroutine):
        returned.close()
        raise TypeError("a hook cannot be async; calls to the gateway block")
    raise TypeError("a hook must return None or a Reply")


def failure(error: Exception) -> types.Error:
    """An error from the gateway keeps its kind, which picks the status."""
    frames = [
        f"{frame.f_code.co_name}@{frame.f_code.co_filename.rpartition('/')[2]}:{line}"
        for frame, line in walk_tb(error.__traceback__)
        if frame.f_globals is not globals()
    ]
    place = f" (at {', '.join(reversed(frames))})" if frames else ""
    cause: Any = error.value if isinstance(error, Err) else None
    if isinstance(cause, jwt.Rejection_Host):
        cause = cause.value
    kinds: tuple[type[types.Error], ...] = get_args(types.Error)
    if isinstance(cause, kinds):
        return type(cause)(cause.value + place)
    message = f"{type(error).__name__}: {error}"
    if isinstance(error, ImportError):
        message += "; modules load only at build time, so import it at the top of filter.py"
    return types.Error_Other(message + place)
