"""Which route a request takes. Only the settings name an origin: a request can only choose among them."""

import functools

from edged.http import urls
from edged.net.upstream import Spec, Upstream
from edged.settings import Route, Settings
from edged.stats import Stats
from edged.tasks import Tasks


class Way:
    """A route, ready for use."""

    def __init__(self, route: Route, upstream: Upstream) -> None:
        self.route = route
        self.upstream = upstream
        self.own_sites = {server.site for server in route.origin}
        """The names that the origin may give itself."""
        self.own_sites |= {server.site_named(route.origin_tls_name) for server in route.origin}
        self.origin = route.origin[0].site
        """Part of the cache key: what was stored for another origin, or under laxer rules, is not served."""
        self.origin += b" preserve_host" * route.preserve_host + b" set_cookie" * (
            route.set_cookie == "store"
        )
        self.origin += b" guess_with_cookies" * route.guess_with_cookies
        if route.origin_tls_name:
            self.origin += b" " + route.origin_tls_name.encode()
        self.prefix = urls.routing_paths(route.prefix.encode())[1]
        self.host = route.host.encode() if route.host else None
        self._drop = [pattern.encode() for pattern in route.drop_query]
        self._rewrites = route.sort_query or bool(self._drop)

    @functools.cached_property
    def bypassing(self) -> "Way":
        return Way(self.route.model_copy(update={"bypass": True}), self.upstream)

    def takes(self, host: bytes) -> bool:
        if self.host is None:
            return True
        return host.endswith(self.host[1:]) if self.host.startswith(b"*") else host == self.host

    def rewrite(self, target: bytes) -> bytes:
        """The target in the cache key, which is also the one that the origin gets."""
        if not self._rewrites:
            return target
        return urls.rewrite_query(target, sort=self.route.sort_query, drop=self._drop)


def _specificity(way: Way) -> tuple[bool, int, int]:
    host = way.host or b""
    return bool(host) and not host.startswith(b"*"), len(host), len(way.prefix)


class Routes:
    """An exact host outranks a wildcard, which outranks none; then the longest prefix wins."""

    def __init__(self, settings: Settings, stats: Stats) -> None:
        routes = settings.full_routes()
        self.upstreams = {spec: Upstream(spec, stats) for spec in dict.fromkeys(map(Spec.of, routes))}
        ways = [Way(route, self.upstreams[Spec.of(route)]) for route in routes]
        self.ways = sorted(ways, key=_specificity, reverse=True)
        self.extend_lifetimes = any(route.max_stale for route in routes)
        self._only = ways[0] if len(ways) == 1 and ways[0].host is None and ways[0].prefix == b"/" else None
        self._tasks = Tasks()

    def find(self, site: bytes, target: bytes) -> Way | None:
        if self._only is not None:
            return self._only
        host = urls.host(site)
        spelled, path = (b"/", b"/") if target == b"*" else urls.routing_paths(target)
        way = self._match(host, path)
        # An origin may or may not resolve `/private/../public`, so neither route's caching is safe for it.
        return way.bypassing if way and spelled != path and self._match(host, spelled) is not way else way

    def of_url(self, url: bytes) -> Way | None:
        parts = urls.split(url)
        return self.find(*parts) if parts else None

    def _match(self, host: bytes, path: bytes) -> Way | None:
        return next((way for way in self.ways if path.startswith(way.prefix) and way.takes(host)), None)

    def health(self) -> dict[str, bool]:
        members = (member for upstream in self.upstreams.values() for member in upstream.members)
        return {str(member.server): member.up for member in members}

    def start(self) -> None:
        for upstream in self.upstreams.values():
            self._tasks.supervise("health-checks", upstream.watch)

    async def close(self) -> None:
        await self._tasks.close()
