"""`GET /metrics`. Every label takes its values from a fixed set, or from the settings."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import Any, get_args

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from edged.daemon.node import Node
from edged.http.outcomes import Outcome, Reason
from edged.mesh import Mesh
from edged.mesh.api import Cause
from edged.net.origin import CAUSES
from edged.proxy.prefetch import FAILURES
from edged.stats import LATENCY_BOUNDS, Stats
from policies import Removal, Source

_RATIOS = {
    "hit_ratio": "Share of requests served from this node's cache, since it started.",
    "byte_hit_ratio": "Share of body bytes served from this node's cache, since it started.",
    "shadow_lru_hit_ratio": "The hit ratio that LRU would have had, estimated.",
    "shadow_lru_byte_hit_ratio": "The byte hit ratio that LRU would have had, estimated.",
}
_SHADOW = {
    "requests": "Requests for storable responses, which the shadow LRU sees.",
    "bytes": "Body bytes sent for those requests.",
    "misses": "How many of those requests LRU would have missed, estimated.",
    "miss_bytes": "How many of those bytes LRU would have missed, estimated.",
}
_EVENTS = {
    "prefetches": "Origin fetches that the policy asked for. Those that a peer served are left out.",
    "prefetches_skipped": "Fetches that the policy asked for, of keys with no usable recipe.",
    "plans": "Plans that the policy has adopted.",
    "plan_seconds": "Time from snapshot to adoption, summed over plans.",
    "plan_failures": "Plans that ended in an error.",
    "planner_restarts": "Times the planner process was started again.",
    "worker_restarts": "Times a worker process was started again.",
    "redis_outages": "Times Redis was marked down.",
    "redis_write_errors": "Writes that Redis refused, or that were dropped because it lagged.",
    "purges_refused": "Purges on the site's own port that were answered with an error.",
    "compressions": "Responses that were compressed for storing.",
    "reloads": "Reloads of the settings.",
    "reload_failures": "Reloads refused for a fault in the settings.",
    "connections_refused": "Client connections turned away, as max_connections were open.",
    "proxy_protocol_errors": "Connections refused for a bad PROXY header, or an untrusted address.",
    "tls_handshake_failures": "Clients' TLS handshakes that ended in an error.",
    "certificate_renewals": "Changed certificates that were taken up without a reload.",
    "http2_connections": "Client connections that spoke HTTP/2.",
    "http2_requests": "Requests that came over HTTP/2.",
    "origin_connection_waits": "Origin requests that waited, as max_origin_connections were in use.",
    "origin_stray_bytes": "Times an origin sent bytes after the end of a response.",
    "origin_lookup_failures": "Failed look-ups of an origin's name. The last good answer stays in use.",
    "access_log_dropped": "Access log lines that could not be written.",
}
_HTTP2_ERRORS = ("protocol", "head", "resets", "control", "timeout")
_MESH = {
    "datagrams_sent": "Datagrams sent.",
    "datagrams_received": "Datagrams received.",
    "bytes_sent": "Bytes sent.",
    "bytes_received": "Bytes received.",
    "datagrams_dropped": "Datagrams dropped.",
    "repairs_requested": "Requests for lost datagrams that this node made.",
    "repairs_sent": "Datagrams sent again.",
    "objects_sent": "Responses broadcast.",
    "objects_heard": "Broadcasts heard, wanted or not.",
    "objects_completed": "Wanted broadcasts that arrived whole.",
    "objects_unsent": "Responses that were not broadcast.",
    "objects_abandoned": "Broadcasts that were given up.",
    "fetches_completed": "Responses fetched from a peer.",
    "fetches_missed": "Peer fetches answered with no usable copy.",
    "fetches_failed": "Peer fetches that got no whole answer in time.",
    "fetches_served": "Responses sent to a peer that asked.",
    "waits": "Misses that were sent to another node's origin fetch.",
    "waits_abandoned": "Misses that stopped waiting for a node that was slow or silent.",
    "streams_served": "Large bodies sent to peers.",
    "streams_failed": "Large bodies that did not arrive whole from a peer.",
    "purges_issued": "Purges that began here.",
    "purges_applied": "Peers' purges carried out here.",
    "purge_gaps": "Times this node purged everything, because the purges it missed had left the log.",
    "errors": "Failures of the mesh's transport or files.",
}


def _gauge(name: str, help_text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"edged_{name}", help_text, value)


def _counter(name: str, help_text: str, value: float) -> Metric:
    return CounterMetricFamily(f"edged_{name}", help_text, value)


def _labelled(
    name: str, help_text: str, label: str, values: Iterable[Any], counts: Mapping[Any, float]
) -> Metric:
    """Every series exists from the start, so that its first increase shows in a rate."""
    family = CounterMetricFamily(f"edged_{name}", help_text, labels=[label])
    for value in values:
        family.add_metric([str(value)], counts.get(value, 0))
    return family


def _gauges(name: str, help_text: str, labels: str, rows: Iterable[tuple[Any, ...]]) -> Metric:
    """Each row has the labels' values, and then its own."""
    family = GaugeMetricFamily(f"edged_{name}", help_text, labels=labels.split())
    for *values, value in rows:
        family.add_metric(values, value)
    return family


def _histogram(stats: Stats, name: str, help_text: str, outcomes: Iterable[str] | None) -> Metric:
    family = HistogramMetricFamily(f"edged_{name}", help_text, labels=["outcome"] if outcomes else [])
    bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
    for series in outcomes or ["origin"]:
        counts = itertools.accumulate(stats.latency.get((series, index), 0) for index in range(len(bounds)))
        buckets = list(zip(bounds, counts, strict=True))
        family.add_metric([str(series)] if outcomes else [], buckets, stats.latency_sum.get(series, 0))
    return family


def _traffic(stats: Stats) -> Iterator[Metric]:
    yield _labelled(
        "requests", "Requests, by where the response came from.", "outcome", Outcome, stats.requests
    )
    yield _labelled("response_bytes", "Body bytes sent to clients.", "outcome", Outcome, stats.bytes)
    classes = {f"{digit}xx": stats.statuses.get(digit, 0) for digit in range(1, 6)}
    yield _labelled("responses", "Responses, by the class of their status.", "status", classes, classes)
    yield _labelled(
        "hits", "Hits, by how their content reached this node.", "source", Source, stats.hit_sources
    )
    yield _histogram(
        stats, "request_duration_seconds", "Time from a request's head to its response's.", Outcome
    )
    for name, ratio in stats.ratios().items():
        yield _gauge(name, _RATIOS[name], ratio)
    for name, help_text in _SHADOW.items():
        yield _counter(f"shadow_lru_{name}", help_text, stats.shadow.get(name, 0))
    yield _counter(
        "origin_requests", "Requests to origins, prefetches included.", stats.origin.get("requests", 0)
    )
    yield _counter("origin_bytes", "Body bytes received from origins.", stats.origin.get("bytes", 0))
    yield _labelled("origin_errors", "Origin requests that failed.", "cause", CAUSES, stats.origin_errors)
    yield _histogram(stats, "origin_duration_seconds", "Time until the head of an origin's response.", None)
    yield _labelled("admissions", "Objects that entered the cache.", "reason", Source, stats.admissions)
    yield _labelled("evictions", "Objects that left the cache.", "reason", Removal, stats.evictions)
    yield _labelled(
        "not_stored", "Fetched responses that were not stored.", "reason", Reason, stats.not_stored
    )
    yield _labelled(
        "purges", "Purges, from the API or a peer.", "kind", ("url", "prefix", "tag", "all"), stats.purges
    )
    failed = {cause: stats.events.get(("prefetch_failures", cause), 0) for cause in FAILURES}
    yield _labelled("prefetch_failures", "Prefetches that got nothing to store.", "cause", failed, failed)
    tasks = {key[1]: count for key, count in stats.events.items() if key[0] == "task_failures"}
    yield _labelled("task_failures", "Failures of tasks, children and policy hooks.", "task", tasks, tasks)
    errors = {cause: stats.events.get(("http2_errors", cause), 0) for cause in _HTTP2_ERRORS}
    yield _labelled(
        "http2_errors", "HTTP/2 connections closed for a fault or a limit.", "cause", errors, errors
    )
    for name, help_text in _EVENTS.items():
        yield _counter(name, help_text, stats.events.get(name, 0))


def _state(node: Node) -> Iterator[Metric]:
    engine = node.engine
    settings, disk, load = engine.settings, node.disk, node.load()
    info = version("edged"), node.name, settings.policy, settings.objective, 1
    yield _gauges("info", "Always 1.", "version node policy objective", [info])
    yield _gauge("capacity_bytes", "The cache's capacity.", settings.capacity)
    yield _gauge("usable_capacity_bytes", "As much of it as Redis can hold.", engine.cache.capacity)
    yield _gauge("redis_full", "1 while Redis's maxmemory limits the cache.", node.recovery.memory_limit.full)
    yield _gauge("occupancy_bytes", "Bytes counted against the capacity.", engine.objects.used)
    yield _gauge("objects", "Objects in the cache.", len(engine.objects))
    yield _gauge("disk_capacity_bytes", "The disk tier's capacity; 0 if it is off.", settings.disk_capacity)
    usable = disk.cache.capacity if disk else 0
    yield _gauge("disk_usable_bytes", "As much of it as the file system has room for.", usable)
    yield _gauge("disk_occupancy_bytes", "Bytes of bodies on the disk.", disk.cache.used if disk else 0)
    yield _gauge("disk_objects", "Objects whose bodies are on the disk.", len(disk.cache) if disk else 0)
    yield _gauge("disk_failing", "1 while the disk cannot be used.", bool(disk and disk.error))
    yield _gauge("hot_tier_bytes", "Bytes in the hot tier.", load.hot_bytes)
    yield _gauge("hot_tier_objects", "Objects in the hot tier.", load.hot_objects)
    yield _gauge("redis_up", "1 while Redis answers.", engine.store.link.up)
    yield _counter("purge_journal_errors", "Failed writes to the purge journal.", engine.journal.errors)
    yield _counter("purge_journal_widenings", "Times it covered more than asked.", engine.journal.widened)
    yield _gauge("connections", "Open client connections.", load.connections)
    servers = node.origin_health().items()
    yield _gauges("origin_up", "1 while an origin's server is healthy.", "server", servers)
    estimates = engine.what_if.estimates()
    for name in ("hit_ratio", "byte_hit_ratio"):
        text = f"The recent {name.replace('_', ' ')} under a policy at a multiple of the capacity, estimated."
        rows = [(each.policy, f"{each.scale:g}", getattr(each, name)) for each in estimates]
        yield _gauges(f"what_if_{name}", text, "policy scale", rows)
    policy = engine.cache.policy
    for name, value in policy.summary().items():
        kind = _counter if name.endswith("_total") else _gauge
        yield kind(f"policy_{name}", policy.metrics.get(name, name), value)


def _certificates(node: Node) -> Iterator[Metric]:
    watched = {str(each.certificate.file): each for each in node.renewal.watched}.items()
    expiry = [(file, each.certificate.expires) for file, each in watched]
    text = "When the certificate in use expires, by its `file`."
    yield _gauges("certificate_expiry_timestamp_seconds", text, "file", expiry)
    refused = [(file, each.fault is not None) for file, each in watched]
    text = "1 while a change to a certificate's `file` cannot be used."
    yield _gauges("certificate_refused", text, "file", refused)


def _mesh(mesh: Mesh) -> Iterator[Metric]:
    yield _gauge("mesh_up", "1 while the mesh's transport works.", mesh.connected)
    yield _gauge("mesh_peers", "Other live nodes.", len(mesh.peers))
    yield _gauge("mesh_reliability", "Share of peers' recent broadcasts heard here.", mesh.reliability)
    causes = {each.cause for each in mesh.health.problems}
    problems = [(cause, cause in causes) for cause in get_args(Cause)]
    yield _gauges("mesh_problem", "1 while the node reports this cause.", "cause", problems)
    counters = dataclasses.asdict(mesh.counters)
    for name, help_text in _MESH.items():
        value = counters[name]
        if isinstance(value, dict):
            yield _labelled(f"mesh_{name}", help_text, "reason", value, value)
        else:
            yield _counter(f"mesh_{name}", help_text, value)


class _NodeCollector(Collector):
    def __init__(self, node: Node) -> None:
        self._node = node

    def collect(self) -> Iterator[Metric]:
        yield from _traffic(self._node.stats)
        yield from _state(self._node)
        yield from _certificates(self._node)
        if self._node.bridge is not None:
            yield from _mesh(self._node.bridge.mesh)


def registry_of(node: Node) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(node))
    ProcessCollector(namespace="edged", registry=registry)
    return registry
