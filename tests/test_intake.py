"""The turns of pyfuse3's workers and the other tasks, by a clock that ticks when it is read."""

import itertools
import os
from types import SimpleNamespace

import pytest
import trio

from brainfs.fuse import intake


@pytest.fixture
def served(monkeypatch, nursery):
    """A worker whose next request is always there. The list grows with each that it takes."""
    ticks, taken = itertools.count(), []
    clock = SimpleNamespace(monotonic=lambda: next(ticks) * intake._TURN / 100)
    monkeypatch.setattr(intake, "time", clock)

    async def work():
        waiter, descriptor = intake.Intake(), os.eventfd(1)
        try:
            while True:
                await waiter.wait_readable(descriptor)
                taken.append(None)
        finally:
            os.close(descriptor)

    nursery.start_soon(work)
    return taken


async def test_a_task_of_many_steps_waits_for_one_turn_only(served):
    for _ in range(50):
        await trio.lowlevel.checkpoint()
    assert len(served) <= 100


async def test_a_task_that_never_rests_leaves_the_workers_their_turns(served):
    for _ in range(1000):
        await trio.lowlevel.checkpoint()
    assert len(served) >= 400
