"""What a pass over many files costs, in counts, and that the shortcuts for it lose nothing."""

import shutil
import sqlite3

import pytest

from brainfs.engine.journal.database import Journal
from brainfs.folder.attachment import Attachment
from brainfs.folder.compare import Comparer
from brainfs.folder.reconciler import Reconciler
from tests.support.folders import Rig

NOTES = {f"topic-{n // 50}/{n}.md": b"note %d\n" % n for n in range(80)}


@pytest.fixture
def filled(rig, autojump_clock):
    for path, text in NOTES.items():
        rig.put(path, text)
    return rig


def before_each(monkeypatch, kind, name, call):
    method = getattr(kind, name)
    monkeypatch.setattr(kind, name, lambda *given: (call(*given), method(*given))[1])


@pytest.mark.in_memory
async def test_new_files_share_journal_entries_and_are_compared_once(filled, monkeypatch):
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


async def test_an_edit_from_elsewhere_is_not_taken_for_the_file_that_was_sent(filled):
    async with filled.running() as attachment:
        await attachment._list_brain()
        await attachment.catch_up(scan=True)
        await filled.opened.brain.flush()
        filled.server.set("topic-0/1.md", b"NOTE 1\n")
        await filled.opened.brain.verify()
        await filled.opened.brain.load("topic-0/1.md")
        await attachment.sync()
    assert filled.agreed() == NOTES | {"topic-0/1.md": b"NOTE 1\n"}


async def test_the_first_files_are_sent_while_the_others_are_read(filled, monkeypatch):
    sent = []
    monkeypatch.setattr("brainfs.stores.tasks._TURN", 0)
    before_each(monkeypatch, Reconciler, "_step", lambda *_: sent.append(len(filled.stored())))
    assert await filled.once() == {}
    assert sent[len(NOTES) - 1] > 0
    assert filled.agreed() == NOTES


async def test_a_kill_among_new_files_loses_none(filled, tmp_path, monkeypatch):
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


async def test_new_files_that_a_full_disk_kept_out_of_the_journal_get_in_later(filled, monkeypatch):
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
