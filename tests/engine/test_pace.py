"""How the size of a commit follows the time that commits take."""

from types import SimpleNamespace

import pytest

from brainfs.engine.sending.pace import Pace
from brainfs.stores.interface import Traits


@pytest.fixture
def pace():
    return Pace(SimpleNamespace(traits=Traits(batch_ops=1024)))


def test_a_quick_commit_of_small_notes_raises_both_limits(pace):
    pace.took(64, 64_000, 0.05)
    assert (pace.changes, pace.bytes) == (512, 512_000)


def test_a_single_save_raises_neither(pace):
    before = pace.changes, pace.bytes
    pace.took(1, 4_000, 0.001)
    assert (pace.changes, pace.bytes) == before


def test_a_slow_commit_lowers_them(pace):
    pace.took(16, 64_000, 8)
    assert (pace.changes, pace.bytes) == (4, 16_000)


def test_after_a_time_out_they_come_back_slowly(pace):
    assert pace.timed_out(16, 64_000)
    pace.took(3, 12_000, 0.01)
    assert (pace.changes, pace.bytes) == (8, 32_000)
