"""An operator's Python file, and the two objects that its functions get. docs/rules.md is their contract."""

import inspect
import math
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from edged import failures
from edged.errors import UserError
from edged.http import cache_control, urls
from edged.http.headers import HOP_BY_HOP, Headers, mask
from edged.http.messages import Request, ResponseHead, usual_head
from edged.http.outcomes import Reason
from edged.route_settings import PluginFile

_LENGTH = mask([b"content-length"])
_HOST = mask([b"host"])
_CONSEQUENCE = "that request is not cached"


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _text(raw: bytes) -> str:
    return raw.decode(errors="surrogateescape")


class PluginHeaders(MutableMapping[str, str]):
    """Headers by name, in any case. Repeated lines read as one, and stay apart unless that name is set."""

    def __init__(self, headers: Headers) -> None:
        self._headers = headers

    def __getitem__(self, name: str) -> str:
        lower = _bytes(name.lower())
        if not (values := self._headers.all(lower)):
            raise KeyError(name)
        return _text((b"; " if lower == b"cookie" else b", ").join(values))

    def __setitem__(self, name: str, value: str) -> None:
        if not isinstance(value, str):
            raise TypeError(f"a header's value must be a str, and not {value!r}")
        line = Headers([(_bytes(name), _bytes(value))])
        if line.count != 1 or ":" in name:
            raise ValueError("a header's name or value has a character that HTTP forbids")
        if line.present & (HOP_BY_HOP | _LENGTH | _HOST):
            raise ValueError(f"edged writes {name} itself")
        self._headers = self._headers.without([_bytes(name.lower())]).plus(line.lines)

    def __delitem__(self, name: str) -> None:
        if name not in self:
            raise KeyError(name)
        if name.lower() != "content-length":
            self._headers = self._headers.without([_bytes(name.lower())])

    def __iter__(self) -> Iterator[str]:
        return map(_text, self._headers.values)

    def __len__(self) -> int:
        return len(self._headers.values)


class PluginRequest:
    """The request, as a plugin sees it. It may change `headers`, and set `key` and `bypass`."""

    __slots__ = ("_headers", "_request", "bypass", "key")

    def __init__(self, request: Request) -> None:
        self._request = request
        self._headers = PluginHeaders(request.changed or request.received())
        self.key = _text(request.plugin_key)
        self.bypass = False

    @property
    def method(self) -> str:
        return _text(self._request.method)

    @property
    def host(self) -> str:
        return _text(urls.host(self._request.site))

    @property
    def path(self) -> str:
        return _text(urls.routing_paths(self._request.target)[1])

    @property
    def query(self) -> str:
        return _text(self._request.target.partition(b"?")[2])

    @property
    def client(self) -> str:
        return _text(self._request.peer)

    @property
    def headers(self) -> PluginHeaders:
        return self._headers


class PluginResponse:
    """An origin's response, as a plugin sees it. It may change `headers`, and set `ttl`."""

    __slots__ = ("_headers", "_status", "ttl")

    def __init__(self, head: ResponseHead) -> None:
        self._status = head.status
        self._headers = PluginHeaders(head.headers())
        self.ttl: float | None = None

    @property
    def status(self) -> int:
        return self._status

    @property
    def headers(self) -> PluginHeaders:
        return self._headers


class PluginAnswer(Exception):
    """The plugin answers the request itself."""

    def __init__(self, status: int, headers: Mapping[str, str], body: str | bytes) -> None:
        if not 200 <= status <= 599 or not isinstance(body, str | bytes):
            raise ValueError("on_request must return None, or a status, a dict of headers and a body")
        checked = PluginHeaders(Headers())
        checked.update(
            {"Content-Type": "text/plain; charset=utf-8", "Cache-Control": "no-store"} | dict(headers)
        )
        self.head = usual_head(status, checked._headers)
        self.body = _bytes(body) if isinstance(body, str) else body


class Plugin:
    """Calls the file's functions. One that raises changes nothing, except that the request is not cached."""

    def __init__(self, file: PluginFile) -> None:
        module = sys.modules["edged_plugin"] = types.ModuleType("edged_plugin")
        module.__file__ = name = str(file.path)
        try:
            exec(compile(file.source, name, "exec"), module.__dict__)
        except (Exception, SystemExit) as error:
            lines = [
                frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == name
            ]
            place = f", line {lines[-1]}" if lines else ""
            raise UserError(f"plugin {name}{place}: {type(error).__name__}: {error}") from None
        self._on_request = _function(module, "on_request", "request")
        self._on_response = _function(module, "on_response", "request", "response")
        if self._on_request is None and self._on_response is None:
            raise UserError(f"plugin {name} has neither on_request nor on_response")
        failures.declare("plugin")

    def on_request(self, request: Request) -> Reason | None:
        """Why the request must pass, if so. Raises `PluginAnswer`."""
        if self._on_request is None:
            return None
        seen = PluginRequest(request)
        try:
            returned = self._on_request(seen)
            answer = None if returned is None else PluginAnswer(*returned)
            key = _bytes(seen.key)
        except (Exception, SystemExit) as error:
            failures.report("plugin", error, _CONSEQUENCE)
            return Reason.PLUGIN_ERROR
        if answer is not None:
            raise answer
        request.plugin_key = key
        if seen.headers._headers is not request.received():
            request.changed = seen.headers._headers
        return Reason.PLUGIN if seen.bypass else None

    def on_response(self, request: Request, head: ResponseHead) -> tuple[ResponseHead, float | Reason | None]:
        """The head as changed; and its lifetime, or why it must not be stored."""
        if self._on_response is None:
            return head, None
        asked, seen = PluginRequest(request), PluginResponse(head)
        try:
            self._on_response(asked, seen)
            if seen.ttl is not None and not 0 <= seen.ttl < math.inf:
                raise ValueError(f"ttl must be a number of seconds, and not {seen.ttl!r}")
        except (Exception, SystemExit) as error:
            failures.report("plugin", error, _CONSEQUENCE)
            return head, Reason.PLUGIN_ERROR
        changed = head.with_headers(seen.headers._headers)
        if cache_control.of_response(head.headers()).private:
            return changed, Reason.PRIVATE
        return changed, Reason.PLUGIN if asked.bypass else seen.ttl


def _function(module: types.ModuleType, name: str, *arguments: str) -> Callable[..., Any] | None:
    function = getattr(module, name, None)
    if function is None:
        return None
    try:
        inspect.signature(function).bind(*arguments)
        if inspect.iscoroutinefunction(function):
            raise TypeError
    except (TypeError, ValueError):
        wanted = f"def {name}({', '.join(arguments)})"
        raise UserError(f"plugin {module.__file__}: {name} must be a plain `{wanted}`") from None
    return function  # type: ignore[no-any-return]
