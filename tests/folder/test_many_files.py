"""What a pass over many files costs, in counts, and that the shortcuts for it lose nothing."""

import os
import shutil
import sqlite3

import pytest
import trio

from brainfs.engine.journal.database import Journal
from brainfs.folder.attachment import Attachment
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.compare import Comparer
from brainfs.folder.ignore_file import IgnoreFile
from brainfs.folder.reconciler import Reconciler
from tests.support.folders import Rig

pytestmark = pytest.mark.in_memory

NOTES = {f"topic-{n // 50}/{n}.md": b"note %d\n" % n for n in range(80)}


@pytest.fixture
def filled(rig):
    for path, text in NOTES.items():
        rig.put(path, text)
    return rig


def before_each(monkeypatch, kind, name, call):
    method = getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *given: (call(*given), method(*given))[1])


async def test_new_files_share_journal_entries_and_are_compared_once(
    filled, autojump_clock, monkeypatch
):
    compared, entries = [], []

    def note(_, path):
        if path in NOTES:
            compared.append(path)
            entries.append((filled.state / "journal.count").read_text())

    # This store's events name no versions, so each would have its path compared again.
    monkeypatch.setattr(Attachment, "outdated", lambda *_: None)
    monkeypatch.setattr("brainfs.stores.tasks._TURN", 1e9)
    before_each(monkeypatch, Comparer, "case", note)
    assert (await filled.once(), await filled.once()) == ({}, {})
    assert filled.agreed() == NOTES
    assert (sorted(compared), len(set(entries))) == (sorted(NOTES), 1)


async def test_an_edit_from_elsewhere_is_not_taken_for_the_file_that_was_sent(
    filled, autojump_clock
):
    async with filled.running() as attachment:
        await attachment._list_brain()
        await attachment.catch_up(scan=True)
        await filled.opened.brain.flush()
        filled.server.set("topic-0/1.md", b"NOTE 1\n")
        await filled.opened.brain.verify()
        await filled.opened.brain.load("topic-0/1.md")
        await attachment.sync()
    assert filled.agreed() == NOTES | {"topic-0/1.md": b"NOTE 1\n"}


async def test_the_first_files_are_sent_while_the_others_are_read(
    filled, autojump_clock, monkeypatch
):
    in_flight = []

    def note(*_):
        in_flight.append(len(filled.opened.view.overlay.flight))

    monkeypatch.setattr("brainfs.stores.tasks._TURN", 0)
    before_each(monkeypatch, Reconciler, "_step", note)
    assert await filled.once() == {}
    assert in_flight[len(NOTES) - 1] > 0
    assert filled.agreed() == NOTES


async def test_a_kill_among_new_files_loses_none(filled, autojump_clock, tmp_path, monkeypatch):
    steps = []

    def copy_at_a_kill(*_):
        steps.append(None)
        if len(steps) == len(NOTES) // 2:
            shutil.copytree(tmp_path, tmp_path.with_suffix(".killed"))

    before_each(monkeypatch, Reconciler, "_step", copy_at_a_kill)
    monkeypatch.setattr("brainfs.stores.tasks._TURN", 1e9)
    await filled.once()
    again = Rig(tmp_path.with_suffix(".killed"))
    assert await again.once() == {}
    assert again.agreed() == NOTES


async def test_new_files_that_a_full_disk_kept_out_of_the_journal_get_in_later(
    filled, autojump_clock, monkeypatch
):
    failures = []

    def fail_once(journal, _):
        if len(journal._waiting) > len(NOTES) and not (journal._may_wait or failures):
            failures.append(None)
            journal._db.set_authorizer(lambda *_: sqlite3.SQLITE_DENY)
        else:
            journal._db.set_authorizer(None)

    monkeypatch.setattr("brainfs.stores.tasks._TURN", 1e9)
    before_each(monkeypatch, Journal, "_write", fail_once)
    await filled.once()
    assert failures
    (filled / "topic-0/1.md").unlink()
    assert await filled.once() == {}
    assert filled.agreed().keys() == NOTES.keys() - {"topic-0/1.md"}


async def test_many_files_of_patterns_are_each_read_a_few_times(rig, autojump_clock, monkeypatch):
    patterns, read = {f"part-{n}/.brainfsignore": b"*.o\n" for n in range(20)}, []
    before_each(monkeypatch, IgnoreFile, "_read", lambda _, folder: read.append(folder))
    await rig.start_with(patterns | {"part-7/a.o": b"a", "part-7/a.md": b"a"})
    assert rig.files() == patterns | {"part-7/a.md": b"a"}
    assert read.count("part-7") <= 3


async def test_patterns_are_read_again_after_an_edit_that_keeps_size_and_time(rig, autojump_clock):
    rig.put("part/.brainfsignore", b"*.a\n")
    async with rig.running() as attachment:
        await attachment.sync()
        before = (file := rig / "part/.brainfsignore").stat()
        file.write_bytes(b"*.b\n")
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        rig.put("part/private.b", b"mine")
        await attachment.sync()
    assert rig.stored() == {"part/.brainfsignore": b"*.b\n"}


async def test_a_change_behind_a_scan_is_not_missed(filled, autojump_clock, monkeypatch):
    def edit_once(_, path, agreed):
        if path == "topic-0/1.md" and filled.server.get("topic-1/60.md") != b"later\n":
            filled.server.set("topic-1/60.md", b"later\n")

    await filled.once()
    monkeypatch.setattr("brainfs.stores.tasks._TURN", 0)
    before_each(monkeypatch, BrainSide, "has_content_of", edit_once)
    async with filled.running() as attachment:
        await attachment.sync()
        await trio.sleep(5)
    assert filled.agreed() == NOTES | {"topic-1/60.md": b"later\n"}


async def test_a_wait_for_a_queue_that_is_longer_than_its_head_sees_all_land(
    filled, autojump_clock, monkeypatch
):
    monkeypatch.setattr("brainfs.engine.sending.waiting._LOOKED_AT", 3)
    async with filled.running() as attachment:
        await attachment._list_brain()
        await attachment.catch_up(scan=True)
        assert len(filled.stored()) < len(NOTES) - 3
        await filled.opened.brain.flush()
        assert filled.stored() == NOTES
