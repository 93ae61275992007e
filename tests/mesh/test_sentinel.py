"""The mesh on the Redis that Sentinel names."""

import asyncio
import contextlib

import pytest

from edged.http.purges import Purge
from edged.mesh import Mesh, MeshSettings
from tests.cache.redis.deployments import Sentinel
from tests.mesh.harness import KEY, Cache, eventually


@pytest.mark.slow
async def test_the_nodes_follow_a_failover_though_the_old_primary_lives(tmp_path):
    async with contextlib.AsyncExitStack() as stack:
        redis = stack.enter_context(contextlib.closing(Sentinel(tmp_path)))
        redis.start()
        a, b = meshes = [Mesh(MeshSettings(redis.url, KEY, name), Cache()) for name in "ab"]
        for mesh in meshes:
            await mesh.start()
            stack.push_async_callback(mesh.close)
        await eventually(lambda: a.peers and b.peers)

        former = redis.primary
        redis.hand_over()
        await asyncio.to_thread(redis.await_promotion)
        await eventually(lambda: redis.primary.client.pubsub_numsub("edged:mesh")[0][1] == 2)
        former.kill()
        a.purge(Purge("tag", b"t"))
        await eventually(lambda: b._host.purges)
