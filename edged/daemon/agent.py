"""HAProxy's agent-check: each connection is told this node's share of the load, and closed."""

import asyncio
import socket

from edged.daemon.node import Node


def verdict(node: Node) -> bytes:
    """Always a weight. To undo `drain`, an agent must say `ready`, which also undoes an operator's drain."""
    if node.draining:
        return b"up 0%\n"
    share = node.engine.cache.policy.load_share()
    if share is None and node.bridge is not None:
        # The weights of the peers that split the load add up to 100, so this is their mean.
        splitting = sum(bool(peer.profile and peer.profile.splits_load) for peer in node.bridge.mesh.peers)
        share = 1 / splitting if splitting else None
    percent = 100 if share is None else max(round(100 * share), int(share > 0))
    return b"up %d%%\n" % percent


async def serve(node: Node, listening: socket.socket) -> asyncio.Server:
    def tell(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(verdict(node))
        writer.close()

    return await asyncio.start_server(tell, sock=listening)
