"""The history's database and the patch format, without a mount."""

import contextlib
import subprocess
import tempfile
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

from brainfs.engine.history import database
from brainfs.engine.history.contents import CHUNK, Contents
from brainfs.engine.history.erasing import Eraser
from brainfs.engine.history.pruning import Pruner
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import Observation, Source
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.text.patch import File, patch

PIECES = st.sampled_from([b"", b"a\n", b"b\n", b"x" * (CHUNK - 2), b"y" * (2 * CHUNK + 1)])
STEPS = st.tuples(st.sampled_from("abc"), st.sampled_from(["put", "append", "delete"]), PIECES)
TEXTS = st.lists(st.sampled_from([b"a\n", b"b\n", b"c\r\n", b"\xff", b"--- \n", b"\n" * 8])).map(
    b"".join
)


@given(st.lists(STEPS, min_size=3, max_size=20), st.integers(0, 20), st.sampled_from("abc"))
def test_pruning_and_forgetting_leave_the_other_moments_whole(steps, expired, forgotten):
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(database.connect(Path(folder))) as db,
    ):
        contents, reader = Contents(db, MIB), Reader(db)
        writer, pruner = HistoryWriter(db, contents, "me"), Pruner(db, contents)
        model, moments, start = {}, {}, reader.horizon() + 1

        def tree(moment):
            files = {p: v.content for p, v in reader.tree("", moment).items() if v.content.exists}
            return {path: contents.read(content, 0, MIB) for path, content in files.items()}

        for moment, (path, action, piece) in enumerate(steps, start):
            data = model.pop(path, b"") * (action == "append") + piece
            entry = None if action == "delete" else Entry(path, len(data), moment)
            model |= {path: data} if entry else {}
            writer.write([Observation(Source.ELSEWHERE, path, moment, entry, Bytes(data))])
            moments[moment] = dict(model)
        distinct = {data for files in moments.values() for data in files.values()}
        assert db.execute("SELECT count(*) FROM digests").fetchone() == (len(distinct),)
        pruner.expire(start + expired)
        moments = {moment: files for moment, files in moments.items() if moment >= start + expired}
        assert {moment: tree(moment) for moment in moments} == moments
        erased = Eraser(db, contents, reader, pruner).forget(forgotten, present_too=False)
        gone = dict.fromkeys([forgotten, *erased.deleted_copies])
        assert model.keys().isdisjoint(erased.deleted_copies)
        for moment, files in moments.items():
            assert tree(moment) | gone == files | gone
            assert tree(moment).get(forgotten) in (None, model.get(forgotten))
        assert tree(start + 100) == model
        needed = "SELECT max(size) FROM digests GROUP BY stream ORDER BY stream"
        assert db.execute(needed).fetchall() == db.execute("SELECT size FROM streams").fetchall()


def test_a_log_that_was_recorded_ahead_of_the_store_is_not_copied(tmp_path):
    with contextlib.closing(database.connect(tmp_path)) as db:
        contents = Contents(db, MIB)
        start = contents.put(Bytes(b"1\n")).content
        tails = [b"2\n3\n", b"2\n", b"2\n3\n4\n", b"other\n"]
        grown = [contents.extend(start, Bytes(tail)) for tail in tails]
        assert [contents.read(content, 2, MIB) for content in grown] == tails
        assert [content.stream == start.stream for content in grown] == [True, True, True, False]


@given(st.none() | TEXTS, TEXTS, st.booleans(), st.booleans())
def test_patch_applies_every_difference(old, new, is_append, backwards):
    new = old + new if old and is_append else new
    old, new = (new, old) if backwards else (old, new)
    lines = patch(*(None if data is None else File('a "b"', data) for data in (old, new)))
    text = "".join(f"{line.text}\n" for line in lines).encode(errors="surrogateescape")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, 'a "b"')
        if old is not None:
            file.write_bytes(old)
        subprocess.run(
            ["patch", "-p1", "-sf", "-F0", "--binary"], cwd=folder, input=text, check=True
        )
        assert (file.read_bytes() if file.exists() else None) == new
