import pytest
from hypothesis import given
from hypothesis import strategies as st

from brainfs.stores.merge import conflict_path, is_conflict_copy, merge
from brainfs.text.merge import includes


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
        (b"1\n", b"A", b"1\nB\n", b"A\nB\n"),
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


def note(stamp, body):
    return b"---\nname: n\nmodified: %b\n---\n%b" % (stamp, body)


@pytest.mark.parametrize(
    ("base", "ours", "theirs", "merged"),
    [
        (b"1\n", b"1\nB\n", b"1\nA\n", b"1\nA\nB\n"),
        (b"", b"B\n", b"A\n", b"A\nB\n"),
        (b"1\n2\n", b"1\nB\nC\n2\n", b"1\nA\n2\n", b"1\nA\nB\nC\n2\n"),
        (b"1", b"1\nB", b"1\nA", b"1\nA\nB\n"),
        (b"1\r\n2", b"1\r\n2\r\nB", b"1\r\n2\r\nA", b"1\r\n2\r\nA\r\nB\r\n"),
        (b"1\n", b"1\nB\n", b"1\nA\nB\nC\n", b"1\nA\nB\nC\n"),
        (b"", b"```\nx\n```\n", b"```\ny\n```\n", b"```\nx\n```\n```\ny\n```\n"),
        (b"1\n2\n", b"", b"1\nB\n2\n", b"B\n"),
        (b"1\n", b"A\n", b"B\n", None),
        (
            note(b"2025-01-01T00:00:00Z", b"1\n2\n"),
            note(b"2025-03-01T09:00:00Z", b"A\n2\n"),
            note(b'"2025-03-01T10:00:00+02:00"', b"1\nB\n"),
            note(b"2025-03-01T09:00:00Z", b"A\nB\n"),
        ),
        (note(b"2025-01-01", b""), note(b"soon", b""), note(b"2025-03-01", b""), None),
        (b"modified: 2025-01-01\n", b"modified: 2025-01-02\n", b"modified: 2025-01-03\n", None),
    ],
)
def test_notes_keep_both_additions_and_the_later_stamp(base, ours, theirs, merged):
    for path in ("d/MEMORY.md", "a.TXT", "run.log", "log", "events.jsonl"):
        assert merge(base, ours, theirs, path) == merge(base, theirs, ours, path) == merged
    for path in ("a.json", "a.py", "Makefile", "md.d/a"):
        assert merge(base, ours, theirs, path) == merge(base, ours, theirs)


@given(LINES, LINES, LINES)
def test_a_merge_of_notes_is_the_same_on_both_sides_and_keeps_every_new_line(base, ours, theirs):
    texts = [b"".join(lines) for lines in (base, ours, theirs)]
    merged = merge(*texts, "n.md")
    assert merged == merge(texts[0], texts[2], texts[1], "n.md")
    assert merge(*texts) in (None, merged)
    if merged is not None:
        assert {*ours, *theirs} - {*base} <= {*merged.splitlines(True)} <= {*ours, *theirs}


def test_includes():
    assert includes(b"1\n2\n3\n", b"one\n2\n3\nTAIL\n", b"one\n2\nthree\nTAIL\n")
    assert not includes(b"1\n2\n3\n", b"one\n2\n3\nTAIL\n", b"one\n2\n3\n")
    assert not includes(b"1\n2\n", b"1\n", b"1\n2\n3\n")
    assert not includes(b"1\n2\n", b"2\n1\n", b"1\n2\n3\n")


def test_conflict_names():
    assert (
        conflict_path("d/a.b.md", "my/host.lan", 0) == "d/a.b.conflict-my_host-19700101T000000Z.md"
    )
    assert conflict_path(".env", "h", 0, "2") == ".env.conflict-h-19700101T000000Z-2"
    long = conflict_path("é" * 125 + ".md", "h", 0)
    assert len(long.encode()) <= 250
    assert is_conflict_copy(long)
    assert not is_conflict_copy("on.conflict-resolution.md")


@pytest.mark.parametrize(
    ("ours", "theirs", "expected"),
    [("AB3", "A2C", "ABC"), ("AB3", "1BC", "ABC"), ("ABC", "1B3", "ABC"), ("AB3", "1XC", None)],
)
def test_edits_that_agree_where_they_overlap_are_merged(ours, theirs, expected):
    base, one, two, merged = (
        text and "".join(f"{line}\n" for line in text).encode()
        for text in ("123", ours, theirs, expected)
    )
    assert merge(base, one, two) == merge(base, two, one) == merged
