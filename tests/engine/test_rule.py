"""The rule for saves, as a function."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from brainfs.engine.data.blobs import BlobPool
from brainfs.engine.data.version import Knew, Version
from brainfs.engine.journal.rule import Present, Way, judge


@pytest.fixture(scope="module")
def version(tmp_path_factory):
    pool = BlobPool(tmp_path_factory.mktemp("rule") / "blobs")
    return lambda lines: Version(pool.hold("".join(f"{line}\n" for line in lines).encode()))


def start_in_a_folder(versions, save):
    knew = Knew(versions[:1], "anyone", unread=versions[1:])
    return versions.index(judge(save, knew, Present(versions[-1]), bool).start)


@given(st.integers(1, 5), st.data())
def test_a_save_is_traced_to_the_version_that_it_was_made_from(version, count, data):
    texts = [list(range(end + 1)) for end in range(count)]
    start = data.draw(st.integers(0, count - 1))
    lines = texts[start].copy()
    lines.insert(data.draw(st.integers(0, len(lines))), "mine")
    assert start_in_a_folder(tuple(map(version, texts)), version(lines)) == start


@pytest.mark.parametrize("start", range(4))
def test_a_save_of_one_side_is_not_traced_to_the_merge_of_both(version, start):
    texts = ["a", "ao", "ta", "tao"]
    assert start_in_a_folder(tuple(map(version, texts)), version(texts[start] + "m")) == start


TEXTS = st.lists(st.sampled_from("abcde"), max_size=4, unique=True)
THROUGH = st.sampled_from(["itself", "child", "group", "anyone"])


@given(st.lists(TEXTS, max_size=3), TEXTS, st.none() | TEXTS, THROUGH, st.booleans(), st.booleans())
def test_an_unread_line_is_merged_or_leaves_a_trace(
    version, known, present, save, through, has_read, is_earlier
):
    if save is None and not known:  # Whoever deletes a file without knowing it means to.
        return
    knew = Knew(tuple(map(version, known)), through, has_read)
    now = Present(version([*present, "unread"]), is_foreign=True, is_unread=True)
    ruling = judge(None if save is None else version(save), knew, now, lambda: is_earlier)
    assert ruling.way is Way.EDIT or ruling.has_trace


@given(TEXTS, st.none() | TEXTS, st.booleans())
def test_a_writer_that_has_read_the_present_version_replaces_it(version, text, save, is_earlier):
    now = Present(version(text), is_foreign=True)
    saved = None if save is None else version(save)
    ruling = judge(saved, Knew.reading(version(text)), now, lambda: is_earlier)
    assert ruling.way is not Way.PUT_BACK and not ruling.has_trace
