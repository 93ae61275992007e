"""`GET /api/status`: the node at a glance."""

import dataclasses
import heapq
import itertools
import os
import time
from importlib.metadata import version
from typing import Any

from edged.cache.engine import Engine
from edged.compiled import BUILD, COMPILED
from edged.daemon.admin.explain import describe
from edged.daemon.node import Node
from edged.http.outcomes import Outcome
from edged.tasks import Pacer
from policies import Item, Source

_VERSION = version("edged")
_TOP = 10
_MOST_EXAMINED = 65536
_STEP = 2048


async def most_requested(engine: Engine) -> list[Item]:
    """The most requested, among the hot tier's objects if the cache is too large to look through."""
    small = len(engine.objects) <= _MOST_EXAMINED or not engine.hot.used
    items = itertools.islice(
        engine.objects if small else (hot.item for hot in list(engine.hot)), _MOST_EXAMINED
    )
    top: list[Item] = []
    pacer = Pacer()
    while batch := list(itertools.islice(items, _STEP)):
        top = heapq.nlargest(
            _TOP, (i for i in top + batch if i.value is not None), key=lambda i: i.value.hits
        )
        if pacer.due():
            await pacer.rest()
    return top


async def status(node: Node) -> dict[str, Any]:
    return report(node, await most_requested(node.engine))


def report(node: Node, top: list[Item]) -> dict[str, Any]:
    """Those of `top` that have left the cache are left out."""
    engine, stats, link = node.engine, node.stats, node.engine.content.link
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
        "requests": {outcome.value: stats.requests.get(outcome, 0) for outcome in Outcome},
        "bytes": {outcome.value: stats.bytes.get(outcome, 0) for outcome in Outcome},
        "hits": {source.value: stats.hit_sources.get(source, 0) for source in Source},
        "origin_requests": stats.origin.get("requests", 0),
        "origin_bytes": stats.origin.get("bytes", 0),
        "capacity_bytes": engine.settings.capacity,
        "occupancy_bytes": engine.objects.used,
        "objects": len(engine.objects),
        "hot_tier_bytes": engine.hot.used,
        "connections": node.connections,
        "redis": {
            "url": link.name,
            "up": link.up,
            "error": link.cause or None,
            "in_step": node.recovery.in_step,
            "full": node.recovery.memory_limit.full,
            "usable_bytes": engine.cache.capacity,
        },
        "origins": node.serving.front.upstreams.health(),
        "peers": [dataclasses.asdict(peer) for peer in mesh.peers] if mesh else None,
        "estimates": dict(engine.cache.policy.summary()),
        "top_objects": [describe(engine, item) for item in top if item.value is not None],
        "processes": {
            "owner": os.getpid(),
            "workers": node.worker_pool.pids if node.worker_pool else [],
            "planner": planner.pid if planner else None,
            "redis": node.embedded.pid if node.embedded else None,
        },
    }
