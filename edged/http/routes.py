"""Which route a request takes. Only the settings name an origin: a request can only choose among them."""

import functools

from edged.http import urls
from edged.settings import RouteSettings, Settings


class Route:
    """The settings for one host and path prefix, in the form that requests are checked against."""

    def __init__(self, settings: RouteSettings) -> None:
        self.settings = settings
        self.own_sites = {server.site for server in settings.origin}
        """The names that the origin may give itself."""
        self.own_sites |= {server.site_named(settings.origin_tls_name) for server in settings.origin}
        self.origin = settings.origin[0].site
        """Part of the cache key: what was stored for another origin, or under laxer rules, is not served."""
        self.origin += b" preserve_host" * settings.preserve_host + b" set_cookie" * (
            settings.set_cookie == "store"
        )
        self.origin += b" guess_with_cookies" * settings.guess_with_cookies
        if settings.origin_tls_name:
            self.origin += b" " + settings.origin_tls_name.encode()
        self.prefix = urls.routing_paths(settings.prefix.encode())[1]
        self.host = settings.host.encode() if settings.host else None
        self._drop = [pattern.encode() for pattern in settings.drop_query]
        self._rewrites = settings.sort_query or bool(self._drop)

    @functools.cached_property
    def bypassing(self) -> "Route":
        return Route(self.settings.model_copy(update={"bypass": True}))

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
        routes = [Route(each) for each in listed]
        self.routes = sorted(routes, key=_specificity, reverse=True)
        self.extend_lifetimes = any(each.max_stale for each in listed)
        self._only = (
            routes[0] if len(routes) == 1 and routes[0].host is None and routes[0].prefix == b"/" else None
        )

    def find(self, site: bytes, target: bytes) -> Route | None:
        if self._only is not None:
            return self._only
        host = urls.host(site)
        spelled, path = (b"/", b"/") if target == b"*" else urls.routing_paths(target)
        route = self._match(host, path)
        # An origin may or may not resolve `/private/../public`, so neither route's caching is safe for it.
        return (
            route.bypassing
            if route and spelled != path and self._match(host, spelled) is not route
            else route
        )

    def of_url(self, url: bytes) -> Route | None:
        parts = urls.split(url)
        return self.find(*parts) if parts else None

    def _match(self, host: bytes, path: bytes) -> Route | None:
        return next(
            (route for route in self.routes if path.startswith(route.prefix) and route.takes(host)), None
        )
