"""Turns a Redis URL into a client: of one server, a cluster, or the primary that Sentinel names."""

import contextlib
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.asyncio import BlockingConnectionPool, Redis, RedisCluster
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.connection import parse_url
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import RedisClusterException, RedisError

from edged.errors import UserError

# The two client classes take the same commands, but share no type that says so.
Client = Any
FAILURES = (RedisError, RedisClusterException, OSError)

_SENTINEL = "+sentinel"
_MOST_CONNECTIONS = 64
_CONNECT_SECONDS = 1.0


class Place(NamedTuple):
    host: str
    port: int


def _patience() -> dict[str, Any]:
    """No retries and no timeouts of the library's: `Link` decides when Redis is down."""
    return {
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
        "socket_timeout": None,
        "socket_connect_timeout": _CONNECT_SECONDS,
    }


class Topology:
    """`redis[s]://HOST[,HOST...]`, `unix://PATH`, or `redis[s]+sentinel://HOST[,HOST...]/SERVICE[/DB]`."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            scheme = parts.scheme.removesuffix(_SENTINEL)
            sentinel = scheme != parts.scheme
            if scheme not in ("redis", "rediss") and parts.scheme != "unix":
                raise ValueError("the URL must start with redis://, rediss://, unix:// or redis+sentinel://")
            login, at, hosts = parts.netloc.rpartition("@")
            self.name = f"{parts.scheme}://{hosts}{parts.path}"
            """The URL without its password."""
            self._service, path = None, parts.path
            if sentinel:
                service, slash, database = path.lstrip("/").partition("/")
                if not service:
                    raise ValueError("a Sentinel URL ends with the service's name, as in /mymaster")
                self._service, path = unquote(service), slash + database
            self._places = [_place(host, 26379 if sentinel else 6379) for host in hosts.split(",")]
            first = hosts.partition(",")[0]
            self._options: dict[str, Any] = dict(
                parse_url(f"{scheme}://{login}{at}{first}{path}?{parts.query}")
            )
        except ValueError as error:
            raise UserError(f"redis: {error}") from None
        self._tls = scheme == "rediss"
        self._sentinel_password = self._options.pop("sentinel_password", None)
        self._primary: Place | None = None
        try:
            client: Client = self._single(self._places[0], self._options)
            client.connection_pool.make_connection()
        except (TypeError, RedisError) as error:
            raise UserError(f"redis: an option in the URL is not valid: {error}") from None

    async def connect(self) -> Client:
        if self._service is not None:
            self._primary = await self._ask_sentinels()
        failure: Exception = RedisConnectionError("no server")
        for place in [self._primary] if self._primary else self._places:
            try:
                return await self._open(place)
            except FAILURES as error:
                failure = error
        raise failure

    async def moved(self) -> bool:
        """Whether Sentinel now names another primary. Silent Sentinels leave things as they are."""
        with contextlib.suppress(*FAILURES):
            return self._service is not None and await self._ask_sentinels() != self._primary
        return False

    def _single(self, place: Place, options: dict[str, Any]) -> Redis:
        where = {} if "path" in options else place._asdict()
        settings = options | where | _patience()
        return Redis.from_pool(
            BlockingConnectionPool(max_connections=_MOST_CONNECTIONS, timeout=None, **settings)
        )

    async def _open(self, place: Place) -> Client:
        client: Client = self._single(place, self._options)
        try:
            await client.ping()
            facts = await client.info()
            if facts.get("cluster_enabled"):
                await client.aclose()
                client = self._cluster(place)
                await client.initialize()
            elif facts.get("role", "master") != "master":
                raise RedisConnectionError("the server is a replica, and edged must write")
        except BaseException:
            await client.aclose()
            raise
        return client

    def _cluster(self, place: Place) -> Client:
        kept = {
            k: v for k, v in self._options.items() if k in ("username", "password") or k.startswith("ssl_")
        }
        return RedisCluster(startup_nodes=[ClusterNode(*place)], ssl=self._tls, **kept, **_patience())

    async def _ask_sentinels(self) -> Place:
        options = {k: v for k, v in self._options.items() if k == "connection_class" or k.startswith("ssl_")}
        cause = f"no Sentinel knows the service {self._service!r}"
        for place in list(self._places):
            sentinel: Client = self._single(place, options | {"password": self._sentinel_password})
            sentinel.connection_pool.connection_kwargs["socket_timeout"] = _CONNECT_SECONDS
            try:
                found = await sentinel.execute_command("SENTINEL", "get-master-addr-by-name", self._service)
            except FAILURES as error:
                found, cause = None, str(error)
            finally:
                await sentinel.aclose()
            if found:
                # Keep to one Sentinel, as two may disagree for a moment.
                self._places.remove(place)
                self._places.insert(0, place)
                return Place(found[0].decode(), int(found[1]))
        raise RedisConnectionError(cause)


def _place(host: str, default_port: int) -> Place:
    parts = urlsplit(f"//{host}")
    return Place(parts.hostname or "localhost", parts.port or default_port)
