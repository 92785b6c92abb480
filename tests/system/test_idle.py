import pytest
import trio

from brainfs.system.idle import IdleSteps


@pytest.fixture
def busy_until(monkeypatch):
    """The thread works all the time until the moment that this is given."""
    end = [0.0]
    monkeypatch.setattr("time.thread_time", lambda: min(trio.current_time(), end[0]))
    return lambda moment: end.__setitem__(0, moment)


async def steps(idle, count):
    times = []
    for _ in range(count):
        await idle.wait()
        times.append(round(trio.current_time(), 2))
    return times


async def test_steps_follow_each_other_once_it_is_idle(autojump_clock, busy_until):
    idle = IdleSteps(calm=1)
    busy_until(3)
    assert await steps(idle, 3) == [4, 4.01, 4.02]
    busy_until(6.03)
    assert await steps(idle, 2) == [7.03, 7.04]
