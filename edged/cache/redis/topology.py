"""Turns a Redis URL into a client: of one server, a cluster, or the primary that Sentinel names."""

import asyncio
import contextlib
import re
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from redis.asyncio import ConnectionPool, Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.cluster import PRIMARY
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import NoPermissionError, RedisClusterException, RedisError

from edged.cache.redis import permissions
from edged.cache.redis.options import options_of, tls_connection_class
from edged.errors import UserError

# The two client classes take the same commands, but share no type that says so.
Client = Any
FAILURES = (RedisError, RedisClusterException, OSError)
MOST_CONNECTIONS = 64
"""To each server. A call beyond them fails."""

_URL = re.compile(
    r"(?P<scheme>rediss?|unix)(?:(?<!unix)(?P<sentinel>\+sentinel))?://"
    r"(?:(?P<login>[^/?#]*)@)?(?P<hosts>[^/?#]*)(?P<path>[^?#]*)(?:\?(?P<query>[^#]*))?",
    re.IGNORECASE,
)
_ENCODE = "in a password or an option, write / ? # @ as %2F %3F %23 %40"
_OPEN_SECONDS = 3.0
_MOST_CAUSES = 3
_READ_SIZE = 1 << 20
"""So that one read takes all of a batch's replies that have arrived."""


class Place(NamedTuple):
    host: str
    port: int


class Primary(NamedTuple):
    run_id: str
    role: str
    promoted: bool
    """It has been a replica."""


class _Cluster(RedisCluster):
    def get_node(
        self, host: str | None = None, port: int | None = None, node_name: str | None = None
    ) -> ClusterNode | None:
        """redis-py cannot follow ASK to a new primary, which is in no list until it owns a whole slot."""
        node = super().get_node(host, port, node_name)
        if node is None and host and port:
            node = ClusterNode(host, port, PRIMARY, **self.connection_kwargs)
            self.nodes_manager.nodes_cache[node.name] = node
        return node


def _no_retries() -> dict[str, Any]:
    """No retries and no timeouts of the library's: `RedisLink` decides when Redis is down."""
    return {
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
        "decode_responses": False,
        "socket_timeout": None,
        "socket_connect_timeout": _OPEN_SECONDS,
        "max_connections": MOST_CONNECTIONS,
    }


def primaries(client: Client) -> list[dict[str, Any]]:
    """For each primary, the arguments that send a command to it."""
    if isinstance(client, RedisCluster):
        return [{"target_nodes": node} for node in client.get_primaries()]
    return [{}]


class Topology:
    """Finds the Redis servers that a URL names, connects to them, and notices a failover.

    The URL is `redis[s]://HOST[,HOST...]`, `unix://PATH`, or
    `redis[s]+sentinel://HOST[,HOST...]/SERVICE[/DB]`.
    """

    def __init__(self, url: str) -> None:
        try:
            self._parse(url)
        except ValueError as error:
            raise UserError(f"redis: {error}") from None
        login = {"password": self._options.pop("sentinel_password", None), "socket_timeout": _OPEN_SECONDS}
        login |= {k: v for k, v in self._options.items() if k == "connection_class" or k.startswith("ssl_")}
        self._primary: Place | None = None
        self._places = list(self._listed)
        """In the order to try. A cluster's other members join those listed."""
        self._identity: dict[str, Primary] = {}
        self._slots: object = None
        try:
            client: Client = self._single(self._places[0], self._options)
            client.connection_pool.make_connection()
            # Sentinel's constructor takes no class of connection, which TLS needs.
            self._sentinel = Sentinel([])
            self._sentinel.sentinels = [
                Redis.from_pool(ConnectionPool(**place._asdict() | _no_retries() | login))
                for place in self._listed
            ]
        except (TypeError, ValueError, RedisError) as error:
            raise UserError(f"redis: an option in the URL is not valid: {error}") from None

    def _parse(self, url: str) -> None:
        """No message quotes the URL, as a password that is not encoded could be anywhere in it."""
        if not re.match(r"(rediss?(\+sentinel)?|unix)://", url, re.IGNORECASE):
            raise ValueError("the URL must start with redis://, rediss://, unix:// or redis+sentinel://")
        parts = _URL.fullmatch(url)
        if parts is None or (parts["scheme"].lower() != "unix" and "@" in url[parts.start("path") :]):
            raise ValueError(_ENCODE)
        scheme, hosts, path = parts["scheme"].lower(), parts["hosts"], parts["path"]
        if scheme == "unix" and (hosts or not path):
            raise ValueError(f"a socket's path is absolute, as in unix:///run/redis.sock; {_ENCODE}")
        self.name = f"{scheme}{parts['sentinel'] or ''}://{hosts}{path}"
        """The URL without its password."""
        self._tls, self._service = scheme == "rediss", None
        if parts["sentinel"]:
            service, slash, database = path.lstrip("/").partition("/")
            if not service:
                raise ValueError("a Sentinel URL ends with the service's name, as in /mymaster")
            self._service, path = unquote(service), slash + database
        if scheme != "unix" and not re.fullmatch(r"/?[0-9]*", path):
            raise ValueError("the database at the end of the URL is a number, as in /0")
        self._listed = [_place(host, 26379 if parts["sentinel"] else 6379) for host in hosts.split(",")]
        self._options = options_of(f"{scheme}://{path}?{parts['query'] or ''}")
        if self._tls:
            self._options["connection_class"] = tls_connection_class([place.host for place in self._listed])
        username, _, password = (parts["login"] or "").partition(":")
        self._options |= {k: unquote(v) for k, v in (("username", username), ("password", password)) if v}

    async def connect(self) -> Client:
        """A client whose every primary answers and takes writes."""
        if self._service is not None:
            self._primary = await self._ask_sentinels(self._service)
            return await self._open(self._primary)
        causes: dict[str, None] = {}
        for place in list(self._places):
            try:
                client = await self._open(place)
            except FAILURES as error:
                causes[cause_of(error)] = None
                self._places.append(self._places.pop(0))
                continue
            members = client.get_nodes() if isinstance(client, RedisCluster) else []
            known = [place, *self._listed, *(Place(node.host, int(node.port)) for node in members)]
            self._places = list(dict.fromkeys(known))
            return client
        raise RedisConnectionError("; ".join(list(causes)[:_MOST_CAUSES]))

    async def primary_options(self) -> dict[str, Any]:
        """For a connection of the caller's own, to the primary that Sentinel names now."""
        assert self._service is not None
        self._primary = await self._ask_sentinels(self._service)
        return self._options | self._primary._asdict()

    async def replaced(self, client: Client) -> bool:
        """Whether a primary has restarted or stepped down, which the client would otherwise hide."""
        before, now = self._identity, await _identity(client)
        if isinstance(client, RedisCluster):
            slots = await client.execute_command("CLUSTER SLOTS")
            if slots != self._slots or now != before:
                await client.nodes_manager.initialize()
                self._slots, now = slots, await _identity(client)
        self._identity = now
        # A resharding adds and removes primaries too, but promotes no replica.
        promoted = before.keys() - now.keys() and any(
            now[name].promoted for name in now.keys() - before.keys()
        )
        return bool(promoted) or any(now[name][:2] != before[name][:2] for name in now.keys() & before.keys())

    async def moved(self) -> bool:
        """Whether Sentinel now names another primary. Silent Sentinels leave things as they are."""
        with contextlib.suppress(*FAILURES):
            return self._service is not None and await self._ask_sentinels(self._service) != self._primary
        return False

    def _single(self, place: Place, options: dict[str, Any]) -> Redis:
        where = {} if "path" in options else place._asdict()
        options = {"socket_read_size": _READ_SIZE, **options}
        return Redis.from_pool(ConnectionPool(**options | where | _no_retries()))

    async def _open(self, place: Place) -> Client:
        client: Client = self._single(place, self._options)
        try:
            async with asyncio.timeout(_OPEN_SECONDS):
                try:
                    facts = await client.info()
                except NoPermissionError:
                    facts = {}
                await permissions.check(client, clustered=bool(facts.get("cluster_enabled")))
            if facts.get("cluster_enabled"):
                await close(client)
                client = self._cluster(place)
            elif facts.get("role", "master") != "master":
                raise RedisConnectionError("the server is a replica, and edged must write")
            async with asyncio.timeout(_OPEN_SECONDS):
                await client.initialize()
                self._identity = await _identity(client)
                # A write that changes nothing, and that a full server still takes.
                await client.unlink(permissions.PROBE)
        except BaseException:
            await close(client)
            raise
        return client

    def _cluster(self, place: Place) -> Client:
        if "path" in self._options:
            raise RedisConnectionError("the server is in a cluster, which needs a redis:// or rediss:// URL")
        kept = {
            k: v for k, v in self._options.items() if k in ("username", "password") or k.startswith("ssl_")
        }
        client = _Cluster(startup_nodes=[ClusterNode(*place)], ssl=self._tls, **kept, **_no_retries())
        if self._tls:
            # The constructor takes no class of connection.
            client.connection_kwargs["connection_class"] = self._options["connection_class"]
            for node in client.nodes_manager.startup_nodes.values():
                node.connection_class = self._options["connection_class"]
        return client

    async def _ask_sentinels(self, service: str) -> Place:
        try:
            async with self._sentinel as sentinel:
                return Place(*await sentinel.discover_master(service))
        except RedisConnectionError as error:
            # redis-py puts the repr of a whole client before each cause.
            raise RedisConnectionError("Sentinel: " + re.sub(r"<redis.*?> - ", "", str(error))) from None


async def close(client: Client) -> None:
    with contextlib.suppress(*FAILURES):
        async with asyncio.timeout(1):
            await client.aclose()


def cause_of(error: BaseException) -> str:
    return str(error) or ("no answer" if isinstance(error, TimeoutError) else type(error).__name__)


async def _identity(client: Client) -> dict[str, Primary]:
    identity = {}
    for target in primaries(client):
        server, replication = [await client.info(section, **target) for section in ("server", "replication")]
        identity[target["target_nodes"].name if target else ""] = Primary(
            server.get("run_id"), replication.get("role"), replication.get("second_repl_offset", -1) != -1
        )
    return identity


def _place(host: str, default_port: int) -> Place:
    try:
        parts = urlsplit(f"//{host}")
        return Place(parts.hostname or "localhost", parts.port or default_port)
    except ValueError:
        raise ValueError("a server is HOST, HOST:PORT or [ADDRESS]:PORT, after any password and @") from None
