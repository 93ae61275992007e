"""HAProxy's agent-check: each connection is told this node's state and share of the load, and closed."""

import asyncio
import socket

from edged.node import Node


def verdict(node: Node) -> bytes:
    if node.draining:
        return b"drain\n"
    share = node.engine.cache.policy.load_share()
    percent = 100 if share is None else max(round(100 * share), int(share > 0))
    return b"ready up %d%%\n" % percent


async def serve(node: Node, listening: socket.socket) -> asyncio.Server:
    def tell(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.write(verdict(node))
        writer.close()

    return await asyncio.start_server(tell, sock=listening)
