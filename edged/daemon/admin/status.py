"""`GET /api/status`: the node at a glance."""

import heapq
import itertools
import os
import time
from importlib.metadata import version
from typing import Any

from msgspec.structs import asdict

from edged.cache.engine import Engine
from edged.cache.entry import IndexEntry
from edged.daemon.admin.explain import describe
from edged.daemon.node import Node
from edged.http.outcomes import Outcome
from edged.tasks import Pacer
from edged_compiled import BUILD, COMPILED
from policies import Source

_VERSION = version("edged")
_TOP = 10
_MOST_EXAMINED = 65536
_STEP = 2048


async def most_requested(engine: Engine) -> list[IndexEntry]:
    """The most requested, among the hot tier's objects if the cache is too large to look through."""
    small = len(engine.objects) <= _MOST_EXAMINED or not engine.store.hot.used
    among = engine.objects if small else filter(None, (each.entry for each in engine.store.hot.responses()))
    entries = itertools.islice(among, _MOST_EXAMINED)
    top: list[IndexEntry] = []
    pacer = Pacer()
    while batch := list(itertools.islice(entries, _STEP)):
        top = heapq.nlargest(
            _TOP, (each for each in top + batch if not each.removed), key=lambda each: each.hits
        )
        if pacer.due():
            await pacer.rest()
    return top


def report(node: Node, top: list[IndexEntry]) -> dict[str, Any]:
    """The node's status. `top` is from `most_requested`, and may hold objects that have since left."""
    engine, stats, link = node.engine, node.stats, node.engine.store.link
    mesh, planner = node.bridge.mesh if node.bridge else None, node.scheduler.planner
    return {
        "node": node.name,
        "version": _VERSION,
        "compiled": COMPILED,
        "build": BUILD,
        "uptime": round(time.monotonic() - node.started, 3),
        "policy": engine.settings.policy,
        "objective": engine.settings.objective,
        **stats.ratios(),
        "what_if": [estimate._asdict() for estimate in engine.what_if.estimates()],
        "requests": {outcome.value: stats.requests.get(outcome, 0) for outcome in Outcome},
        "bytes": {outcome.value: stats.bytes.get(outcome, 0) for outcome in Outcome},
        "hits": {source.value: stats.hit_sources.get(source, 0) for source in Source},
        "origin_requests": stats.origin.get("requests", 0),
        "origin_bytes": stats.origin.get("bytes", 0),
        "capacity_bytes": engine.settings.capacity,
        "occupancy_bytes": engine.objects.used,
        "objects": len(engine.objects),
        "hot_tier_bytes": node.load().hot_bytes,
        "connections": node.load().connections,
        "redis": {
            "url": link.name,
            "up": link.up,
            "error": link.cause or None,
            "in_step": node.recovery.in_step,
            "full": node.recovery.memory_limit.full,
            "usable_bytes": engine.cache.capacity,
        },
        "disk": node.disk
        and {
            "capacity_bytes": engine.settings.disk_capacity,
            "usable_bytes": node.disk.cache.capacity,
            "occupancy_bytes": node.disk.cache.used,
            "objects": len(node.disk.cache),
            "full": node.disk.full,
            "error": node.disk.error,
        },
        "origins": node.origin_health(),
        "peers": [vars(peer) | {"profile": peer.profile and asdict(peer.profile)} for peer in mesh.peers]
        if mesh
        else None,
        "mesh": mesh and {"up": mesh.connected, "reliability": mesh.reliability, **mesh.health.status()},
        "estimates": dict(engine.cache.policy.summary()),
        "top_objects": [describe(engine, entry) for entry in top if not entry.removed],
        "processes": {
            "owner": os.getpid(),
            "workers": [each.pid for each in node.worker_pool.serving()] if node.worker_pool else [],
            "planner": planner.pid if planner else None,
            "redis": node.embedded.pid if node.embedded else None,
        },
    }
