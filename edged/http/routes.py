"""Which route a request takes. Only the settings name an origin: a request can only choose among them."""

from __future__ import annotations

from edged.http import urls
from edged.settings import RouteSettings, Settings


class Route:
    """The settings for one host and path prefix, in the form that requests are checked against."""

    def __init__(self, settings: RouteSettings) -> None:
        self.settings = settings
        self.bypass: bool = settings.bypass
        self.preserve_host: bool = settings.preserve_host
        self.own_sites = {server.site for server in settings.origin}
        """The names that the origin may give itself."""
        self.own_sites |= {server.site_named(settings.origin_tls_name) for server in settings.origin}
        self.origin: bytes = b"".join(
            [
                settings.origin[0].site,
                b" preserve_host" * settings.preserve_host,
                b" set_cookie" * (settings.set_cookie == "store"),
                b" guess_with_cookies" * settings.guess_with_cookies,
                b" " + settings.origin_tls_name.encode() if settings.origin_tls_name else b"",
            ]
        )
        """Part of the cache key: what was stored for another origin, or under laxer rules, is not served."""
        self.prefix: bytes = urls.routing_paths(settings.prefix.encode())[1]
        self.host: bytes | None = settings.host.encode() if settings.host else None
        self._drop = [pattern.encode() for pattern in settings.drop_query]
        self._rewrites: bool = settings.sort_query or bool(self._drop)
        self._bypassing: Route | None = None

    def bypassing(self) -> Route:
        """The same route, without its cache."""
        if self._bypassing is None:
            self._bypassing = Route(self.settings.model_copy(update={"bypass": True}))
        return self._bypassing

    def takes(self, host: bytes) -> bool:
        if self.host is None:
            return True
        return host.endswith(self.host[1:]) if self.host.startswith(b"*") else host == self.host

    def rewrite(self, target: bytes) -> bytes:
        """The target in the cache key, which is also the one that the origin gets."""
        if not self._rewrites:
            return target
        return urls.rewrite_query(target, sort=self.settings.sort_query, drop=self._drop)


def _specificity(route: Route) -> tuple[bool, int, int]:
    host = route.host or b""
    return bool(host) and not host.startswith(b"*"), len(host), len(route.prefix)


class Router:
    """Finds a request's route. An exact host outranks a wildcard, and then the longest prefix wins."""

    def __init__(self, settings: Settings) -> None:
        listed = settings.full_routes()
        self.routes: list[Route] = sorted([Route(each) for each in listed], key=_specificity, reverse=True)
        self.extend_lifetimes: bool = max([each.max_stale for each in listed]) > 0
        self._by_host: bool = self.routes[0].host is not None
        self._by_path: bool = max([len(route.prefix) for route in self.routes]) > 1

    def find(self, site: bytes, target: bytes) -> Route | None:
        host: bytes = urls.host(site) if self._by_host else b""
        if not self._by_path or target == b"*":
            return self._match(host, b"/")
        spelled, path = urls.routing_paths(target)
        route: Route | None = self._match(host, path)
        # An origin may or may not resolve `/private/../public`, so neither route's caching is safe for it.
        if route is not None and spelled != path and self._match(host, spelled) is not route:
            return route.bypassing()
        return route

    def of_url(self, url: bytes) -> Route | None:
        parts = urls.split(url)
        return self.find(parts[0], parts[1]) if parts else None

    def _match(self, host: bytes, path: bytes) -> Route | None:
        route: Route
        for route in self.routes:
            if path.startswith(route.prefix) and route.takes(host):
                return route
        return None
