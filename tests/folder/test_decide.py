"""The rules for one path, by their properties."""

import itertools

from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from brainfs.engine.data.agreed import DiskStamp, PathState
from brainfs.folder.decide import Verdict, decide, is_wipe, same
from brainfs.stores.base import Entry

STATES = [
    None,
    PathState("folder"),
    *(PathState("link", target) for target in (b"a", b"b", b"c")),
    *(PathState("file", text, mode) for text in (b"a", b"b", b"c") for mode in (False, True)),
]
# Three contents of each kind are enough for every way in which three states can be alike.
CASES = list(itertools.product(STATES, repeat=3))
MIRRORED = [
    (Verdict.SEND, Verdict.FETCH),
    (Verdict.SEND_MODE, Verdict.FETCH_MODE),
    (Verdict.DELETE_THERE, Verdict.DELETE_HERE),
]


def carried_out(agreed, disk, brain):
    """The three states after one step, and what that step has kept in a merge or a copy."""
    match decide(agreed, disk, brain):
        case Verdict.AGREE | Verdict.SEND | Verdict.SEND_MODE:
            return (disk, disk, disk), []
        case Verdict.FETCH | Verdict.FETCH_MODE:
            return (brain, brain, brain), []
        case Verdict.DELETE_THERE:
            return (None, disk, None), []
        case Verdict.DELETE_HERE:
            return (None, None, brain), []
        case Verdict.MERGE:
            return (disk, disk, replace(brain, digest=b"merged")), [disk, brain]
        case Verdict.KEEP_BOTH:
            return (disk, disk, brain), [disk]


def test_every_case_comes_to_agree_and_no_change_is_lost():
    for case in CASES:
        states, kept = case, []
        for _ in range(3):
            states, more = carried_out(*states)
            kept += more
        assert decide(*states) is Verdict.AGREE and states[1] == states[2], case
        for side in case[1:]:
            if side and not same(side, case[0]):
                assert any(same(side, one) for one in (states[1], *kept)), case


def test_a_change_on_one_side_wins_without_a_copy():
    for agreed, changed in itertools.product(STATES, repeat=2):
        for states in ((agreed, changed, agreed), (agreed, agreed, changed)):
            for _ in range(3):
                states, kept = carried_out(*states)
                assert not kept
            assert states == (changed, changed, changed)


def test_nothing_is_deleted_or_replaced_without_an_agreed_state():
    for disk, brain in itertools.product(filter(None, STATES), repeat=2):
        assert (decide(None, disk, brain) is Verdict.KEEP_BOTH) == (not same(disk, brain))
        assert decide(None, disk, None) is Verdict.SEND
        assert decide(None, None, brain) is Verdict.FETCH


def test_neither_side_is_preferred():
    mirror = dict(MIRRORED) | {two: one for one, two in MIRRORED}
    for agreed, disk, brain in CASES:
        verdict = decide(agreed, disk, brain)
        assert decide(agreed, brain, disk) is mirror.get(verdict, verdict)


@given(st.sampled_from(CASES), st.lists(st.integers(0, 2**62), min_size=3, max_size=3))
def test_times_play_no_part(case, times):
    dated = [
        state and replace(state, stamp=DiskStamp(1, 1, time, time), entry=Entry("f", 1, time))
        for state, time in zip(case, times, strict=True)
    ]
    assert decide(*dated) is decide(*case)


@given(st.integers(0, 50), st.integers(0, 50))
def test_more_deletions_never_make_less_of_a_wipe(lost, left):
    assert is_wipe(lost + 1, lost + 1 + left) >= is_wipe(lost, lost + 1 + left)
    assert not is_wipe(lost, 2 * lost + left)
    assert is_wipe(lost, lost) == (lost > 1)
