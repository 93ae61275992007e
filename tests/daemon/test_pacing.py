"""Background work shares the event loop with requests."""

import asyncio
import socket

import uvloop

from edged import tasks
from edged.fibers import before_next_batch


def test_a_request_that_arrives_during_a_turn_is_answered_before_the_next():
    async def work():
        loop, pacer, events = asyncio.get_running_loop(), tasks.Pacer(), []

        def read():
            server.recv(1)
            before_next_batch(lambda: events.append("answer"))

        loop.add_reader(server, read)
        for _ in range(3):
            events.append("turn")
            client.send(b"x")
            await pacer.rest()
        loop.remove_reader(server)
        return events

    client, server = socket.socketpair()
    with client, server:
        assert uvloop.run(work()) == ["turn", "answer"] * 3


async def test_a_turn_is_as_long_as_the_other_work_before_it_within_limits(monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def advance(self, seconds):
            self.now += seconds

    monkeypatch.setattr(tasks, "time", clock := Clock())
    pacer = tasks.Pacer()
    clock.advance(0.0019)
    assert not pacer.due()
    for others, turn in ((0, 0.0002), (0.001, 0.001), (0.5, 0.002)):
        asyncio.get_running_loop().call_soon(clock.advance, others)
        await pacer.rest()
        clock.advance(0.99 * turn)
        assert not pacer.due()
        clock.advance(0.02 * turn)
        assert pacer.due()
