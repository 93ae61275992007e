"""Fibers' turns within a batch."""

import asyncio

from edged.fibers import NEXT_STAGE, Fiber, Signal, after_this_batch


async def batch_ends():
    ended = asyncio.Event()
    after_this_batch(ended.set)
    await ended.wait()


async def test_all_the_fibers_of_a_batch_finish_one_stage_before_the_next():
    steps = []

    async def work(name):
        for stage in "123":
            steps.append(stage + name)
            await NEXT_STAGE

    for name in "ab":
        Fiber(work(name)).start()
    await batch_ends()
    await work("task")
    assert steps == ["1a", "1b", "2a", "2b", "3a", "3b", "1task", "2task", "3task"]


async def test_a_cancelled_fiber_goes_on_through_its_stages_to_its_first_wait():
    steps = []

    async def work():
        try:
            await NEXT_STAGE
            steps.append("staged")
            await Signal()
        except asyncio.CancelledError:
            steps.append("cancelled")

    for fiber in Fiber(work()), Fiber(work()):
        fiber.start()
        fiber.cancel()
    await batch_ends()
    assert steps == ["staged", "staged", "cancelled", "cancelled"]
