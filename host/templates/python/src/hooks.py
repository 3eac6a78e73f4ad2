"""The component's entry point: fits the class in filter.py to `hooks` and `more-hooks`.

componentize-py finds this module and its three classes by their names.
"""

import json
from collections.abc import Callable, Coroutine
from traceback import walk_tb
from typing import Any, Self, TypeVar, cast, get_args

from wit_world import exports
from wit_world.exports import hooks
from wit_world.exports.hooks import Interest, Verdict, Verdict_Proceed, Verdict_Reply
from wit_world.exports.more_hooks import Message, MessageAction, MessageAction_Pass, MoreInterest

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
MORE_INTERESTS = {
    "on_attempt": MoreInterest.ATTEMPT,
    "on_message": MoreInterest.MESSAGE,
    "on_timer": MoreInterest.TIMER,
    "on_shutdown": MoreInterest.SHUTDOWN,
}

T = TypeVar("T")


class Hooks(exports.Hooks):
    pass


class MoreHooks(exports.MoreHooks):
    def more_interests(self, filter: hooks.Filter) -> MoreInterest:
        inner = own(filter).inner
        return MoreInterest(sum(i.value for h, i in MORE_INTERESTS.items() if hasattr(inner, h)))

    def on_attempt(self, filter: hooks.Filter, exchange: Exchange) -> None:
        own(filter).run("on_attempt", nothing, exchange)

    def on_message(
        self, filter: hooks.Filter, exchange: Exchange, sender: Side, message: Message
    ) -> MessageAction:
        return own(filter).run("on_message", action, exchange, sender, message)

    def on_timer(self, filter: hooks.Filter) -> None:
        own(filter).run("on_timer", nothing)

    def on_shutdown(self, filter: hooks.Filter) -> None:
        own(filter).run("on_shutdown", nothing)

    def settings_schema(self) -> str | None:
        schema = getattr(source.Filter, "settings_schema", None)
        return None if schema is None else json.dumps(schema)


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
        if not any(hasattr(adapter.inner, hook) for hook in INTERESTS | MORE_INTERESTS):
            raise Err("the filter has no hook; define one, such as on_request")
        return adapter

    def interests(self) -> Interest:
        return Interest(sum(i.value for hook, i in INTERESTS.items() if hasattr(self.inner, hook)))

    def on_request(self, exchange: Exchange) -> Verdict:
        return self.run("on_request", verdict, exchange)

    def on_response(self, exchange: Exchange) -> Verdict:
        return self.run("on_response", verdict, exchange)

    def on_body(self, side: Side, body: BodyStream, state: bytes) -> None:
        self.run("on_body", nothing, side, body, state)

    def on_complete(self, exchange: Exchange) -> None:
        try:
            self.run("on_complete", nothing, exchange)
        except Err as error:
            fields = [("hook", "on-complete"), ("cause", error.value.value)]
            telemetry.log(telemetry.Level.ERROR, "filter failed", fields)

    def run(self, hook: str, check: Callable[[object], T], *arguments: object) -> T:
        """Left alone, an exception would trap, and cost the instance."""
        try:
            returned = getattr(self.inner, hook)(*arguments)
            if isinstance(returned, Coroutine):
                returned.close()
                raise TypeError("a hook cannot be async; calls to the gateway block")
            return check(returned)
        except Exception as error:
            raise Err(failure(error)) from error


def own(filter: hooks.Filter) -> Filter:
    return cast(Filter, filter)


def verdict(returned: object) -> Verdict:
    if returned is None:
        return Verdict_Proceed()
    if isinstance(returned, Reply):
        return Verdict_Reply(returned)
    raise TypeError("a hook must return None or a Reply")


def action(returned: object) -> MessageAction:
    if returned is None:
        return MessageAction_Pass()
    if isinstance(returned, get_args(MessageAction)):
        return cast(MessageAction, returned)
    raise TypeError("on_message must return None, or a MessageAction")


def nothing(returned: object) -> None:
    if returned is not None:
        raise TypeError("this hook cannot answer; return None, or raise")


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
