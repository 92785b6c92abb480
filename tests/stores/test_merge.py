import pytest
from hypothesis import given
from hypothesis import strategies as st

from brainfs.stores.merge import conflict_path, is_conflict_copy, merge


@pytest.mark.parametrize(
    ("base", "ours", "theirs", "merged"),
    [
        (b"1\n2\n", b"A\n2\n", b"1\nB\n", b"A\nB\n"),
        (b"1\r\n2\r\n3", b"\xe9\r\n2\r\n3", b"1\r\n2\r\n4", b"\xe9\r\n2\r\n4"),
        (b"1\n2\n", b"0\n1\n2\n", b"1\n", b"0\n1\n"),
        (b"1\n", b"1\n2\n", b"1\n2\n3\n", b"1\n2\n3\n"),
        (b"1\n2\n3\n", b"A\n2\nC\n", b"A\n2\n3\n", b"A\n2\nC\n"),
        (b"1\n", b"A\n", b"B\n", None),
        (b"1\n", b"1\nA\n", b"1\nB\n", None),
        (b"1\n2\n", b"", b"1\nB\n2\n", None),
        (b"1\n", b"A", b"1\nB\n", None),
        (b"\0\n1\n2\n", b"\0\nA\n2\n", b"\0\n1\nB\n", None),
    ],
)
def test_merge(base, ours, theirs, merged):
    assert merge(base, ours, theirs) == merge(base, theirs, ours) == merged


LINES = st.lists(st.sampled_from([b"a\n", b"b\n", b"c\n", b"d\n", b"e\n", b"\n"]), max_size=8)


@given(LINES, LINES, LINES)
def test_a_merge_keeps_every_new_line_and_invents_none(base, ours, theirs):
    merged = merge(*map(b"".join, (base, ours, theirs)))
    if merged is not None:
        assert {*ours, *theirs} - {*base} <= {*merged.splitlines(True)} <= {*ours, *theirs}


def test_conflict_names():
    assert (
        conflict_path("d/a.b.md", "my/host.lan", 0) == "d/a.b.conflict-my_host-19700101T000000Z.md"
    )
    assert conflict_path(".env", "h", 0, "2") == ".env.conflict-h-19700101T000000Z-2"
    long = conflict_path("é" * 125 + ".md", "h", 0)
    assert len(long.encode()) <= 250
    assert is_conflict_copy(long)
    assert not is_conflict_copy("on.conflict-resolution.md")
