"""Telling an append that the server cut short from one that landed and was edited."""

import pytest

from brainfs.stores.brain.appends import Tear, find_tear

PAGE = 4096
LINES = b"".join(b"line %d\n" % number for number in range(600))
AT_A_LINE_END = LINES[:PAGE] + b"\n" + LINES[PAGE:]
THEIRS = [b"", b"theirs\n", b"theirs\n---\n", b"\ntheirs\n\n", b"line 599\n"]
TEXTS = {
    "lines": LINES,
    "blank lines at the end": LINES + b"\n" * 300,
    "spaces at the end": LINES + b" " * 300,
    "a rule at the end": LINES + b"---\n",
    "a line that ends with the page": AT_A_LINE_END,
    "one long line": LINES.replace(b"\n", b" "),
}


def tear(ours, now):
    return find_tear(ours, now, 0)


@pytest.mark.parametrize("theirs", THEIRS)
@pytest.mark.parametrize("text", TEXTS)
def test_a_cut_is_found_whatever_follows_it(text, theirs):
    assert tear(TEXTS[text], TEXTS[text][:PAGE] + theirs) == Tear(PAGE, PAGE)


def test_a_cut_among_blanks_is_found():
    ours = LINES[: PAGE - 10] + b"\n" * 300
    assert tear(ours, ours[:PAGE] + b"theirs\n") == Tear(PAGE, PAGE)


@pytest.mark.parametrize("text", TEXTS)
def test_a_text_that_landed_whole_has_no_cut_after_an_edit(text):
    ours = TEXTS[text]
    for edited in (
        ours + b"theirs\n",
        ours.rstrip(),
        ours[:PAGE] + b"EDIT" + ours[PAGE:],
        ours[:PAGE] + ours[PAGE + 30 :],
        ours[: PAGE + 400],
    ):
        assert tear(ours, edited) is None
