"""Which route a request takes. Only the settings name an origin: a request can only choose among them."""

from __future__ import annotations

import hashlib
from urllib.parse import quote_from_bytes

from edged.http import urls
from edged.http.edits import HeaderEdits, RequestEdits, ResponseEdits
from edged.http.globs import Globs, globs
from edged.http.plugin import Plugin
from edged.route_settings import FullRoute, RuleSettings
from edged.settings import Settings


class Route:
    """The settings for one host, prefix and path, in the form that requests are checked against."""

    def __init__(self, settings: FullRoute) -> None:
        self.settings = settings
        self.host: bytes | None = settings.host.encode() if settings.host else None
        self.prefix: bytes = urls.routing_paths(settings.prefix.encode())[1]
        self.paths: Globs | None = globs(settings.path)
        self.exceptions: list[Route] = [Route(each) for each in settings.exceptions]

        self.bypass: bool = settings.bypass
        self.bypass_cookies: Globs | None = globs(settings.bypass_cookies)
        self.bypass_headers: Globs | None = globs(settings.bypass_headers, True)
        self.bypass_query: Globs | None = globs(settings.bypass_query)
        self.key_cookies: Globs | None = globs(settings.key_cookies)
        self.key_headers: Globs | None = globs(settings.key_headers + settings.forward_headers, True)
        self.plugin: Plugin | None = None
        """Only in a router that has loaded them."""
        self._dropped: Globs | None = globs(filter(None, settings.drop_query))
        self._ignored: Globs | None = globs(settings.ignore_query)
        self._sorts: bool = settings.sort_query

        edits_all: bool = bool(settings.request_headers or settings.forward_headers)
        edits_some: bool = edits_all or settings.keep_cookies is not None or bool(settings.drop_cookies)
        self.passed_edits: RequestEdits | None = RequestEdits(settings, False) if edits_all else None
        self.cached_edits: RequestEdits | None = RequestEdits(settings, True) if edits_some else None
        sent = settings.request_headers if settings.send_via else {"Via": ""} | settings.request_headers
        self.origin_edits: HeaderEdits | None = HeaderEdits(sent) if sent else None
        self.response_edits: ResponseEdits | None = (
            ResponseEdits(settings.response_headers) if settings.response_headers else None
        )
        self.compress: bool = settings.compress
        self.preserve_host: bool = settings.preserve_host
        self.sets_host: bool = any([name.lower() == "host" and value != "" for name, value in sent.items()])  # noqa: C419

        self.own_sites = {server.site for server in settings.origin}
        """The names that the origin may give itself."""
        self.own_sites |= {server.site_named(settings.origin_tls_name) for server in settings.origin}
        self.base: bytes = settings.origin[0].path
        self.stripped: bytes = self.prefix.rstrip(b"/") if settings.strip_prefix else b""
        """At the origin, `base` stands in its place."""
        self.maps_paths: bool = bool(self.base or self.stripped)
        self.origin: bytes = _origin_key(settings)
        """Part of the cache key: what was stored for another origin, or under other rules, is not served."""
        self.has_rules: bool = b" rules=" in self.origin
        self._bypassing: Route | None = None

    def bypassing(self) -> Route:
        """The same route, without its cache."""
        if self._bypassing is None:
            self._bypassing = Route(self.settings.model_copy(update={"bypass": True, "exceptions": ()}))
        return self._bypassing

    def takes(self, host: bytes, path: bytes) -> bool:
        if not path.startswith(self.prefix) or (self.paths is not None and not self.paths.matches(path)):
            return False
        if self.host is None:
            return True
        return host.endswith(self.host[1:]) if self.host.startswith(b"*") else host == self.host

    def rewrite(self, target: bytes) -> bytes:
        """The target in the cache key."""
        target = self.fetched(target)
        if self._ignored is None or not urls.has_query(target):
            return target
        return urls.rewrite_query(target, False, self._ignored)

    def fetched(self, target: bytes) -> bytes:
        """The target that a cacheable request is fetched with, before `at_origin`."""
        if (self._sorts or self._dropped is not None) and urls.has_query(target):
            return urls.rewrite_query(target, self._sorts, self._dropped)
        return target

    def at_origin(self, target: bytes) -> bytes | None:
        """None if the target could lead out of the part of the origin that this route publishes."""
        if not self.maps_paths or target == b"*":
            return target
        rest: bytes | None = urls.without_prefix(target, self.stripped)
        return None if rest is None or urls.climbs(rest) else self.base + rest

    def in_public(self, target: bytes) -> bytes:
        """The inverse of `at_origin`, for a target that the origin names."""
        stripped: bytes = quote_from_bytes(self.stripped).encode()
        # An application that knows its public prefix puts it there itself.
        if not _is_under(target, self.base) or (not self.base and _is_under(target, stripped)):
            return target
        public: bytes = stripped + target[len(self.base) :]
        return (
            public if public.startswith(b"/") and not public.startswith(b"//") else b"/" + public.lstrip(b"/")
        )


def _is_under(target: bytes, path: bytes) -> bool:
    return target.startswith(path) and target[len(path) : len(path) + 1] in (b"", b"/", b"?", b"#")


def _origin_key(settings: FullRoute) -> bytes:
    """Without any of the rules, it is as the first release had it."""
    rules = {
        name: getattr(settings, name)
        for name, field in RuleSettings.model_fields.items()
        if getattr(settings, name) != field.default
    }
    if settings.plugin is not None:
        rules["plugin"] = settings.plugin.source
    if settings.strip_prefix:
        rules["strip_prefix"] = settings.prefix
    if rules or settings.path:
        rules["default_ttl"] = settings.default_ttl
    return b"".join(
        [
            str(settings.origin[0]).encode(),
            b" preserve_host" * settings.preserve_host,
            b" set_cookie" * (settings.set_cookie == "store"),
            b" guess_with_cookies" * settings.guess_with_cookies,
            b" " + settings.origin_tls_name.encode() if settings.origin_tls_name else b"",
            b" rules=" + hashlib.sha256(ascii(rules).encode()).hexdigest()[:16].encode() if rules else b"",
        ]
    )


def _specificity(route: Route) -> tuple[bool, int, bool, int]:
    host = route.host or b""
    return bool(host) and not host.startswith(b"*"), len(host), route.paths is not None, len(route.prefix)


class Router:
    """Finds a request's route: by the most specific host, then by `path`, then by the longest prefix."""

    def __init__(self, settings: Settings) -> None:
        listed = settings.full_routes()
        self.routes: list[Route] = sorted([Route(each) for each in listed], key=_specificity, reverse=True)
        self.extend_lifetimes: bool = max([each.max_stale for each in listed]) > 0
        self._by_host: bool = self.routes[0].host is not None
        self._by_path: bool = any([each.prefix != "/" or each.path or each.exceptions for each in listed])  # noqa: C419

    def every_route(self) -> list[Route]:
        """All that `find` may return."""
        routes = [each for route in self.routes for each in [route, *route.exceptions]]
        return routes + [route.bypassing() for route in routes]

    def load_plugins(self) -> None:
        """Runs each file once. Raises UserError."""
        loaded: dict[object, Plugin] = {}
        route: Route
        for route in self.every_route():
            if (file := route.settings.plugin) is not None:
                route.plugin = loaded[file] = loaded.get(file) or Plugin(file)

    def find(self, site: bytes, target: bytes) -> Route | None:
        host: bytes = urls.host(site) if self._by_host else b""
        if not self._by_path or target == b"*":
            return self._match(host, b"/")
        spelled, path = urls.routing_paths(target)
        route: Route | None = self._match(host, path)
        # An origin may or may not resolve `/private/../public`, so neither route's caching is safe for it.
        if route is not None and spelled is not path and self._match(host, spelled) is not route:
            return route.bypassing()
        return route

    def of_url(self, url: bytes) -> Route | None:
        """For a stored URL."""
        parts = urls.split(url.partition(urls.KEYED)[0])
        return self.find(parts[0], parts[1]) if parts else None

    def _match(self, host: bytes, path: bytes) -> Route | None:
        route: Route
        exception: Route
        for route in self.routes:
            if route.takes(host, path):
                for exception in route.exceptions:
                    if exception.takes(host, path):
                        return exception
                return route
        return None
