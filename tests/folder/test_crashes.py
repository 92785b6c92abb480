"""The daemon dies before each of its steps in turn, and both sides go on changing."""

import contextlib
import itertools
import os

import pytest

from brainfs.engine.journal.database import Journal
from brainfs.folder.troubles import Halted
from brainfs.system import files
from tests.support.folders import Rig

STEPS = [(Journal, "_write"), (files, "exchange"), (os, "rename"), (os, "link"), (os, "unlink")]


class Death(BaseException):
    pass


def die_at(number, patch):
    """Nothing is written from then on, as in a process that has been killed."""
    calls = itertools.count()

    def mortal(call):
        def step(*arguments, **options):
            if next(calls) >= number:
                raise Death
            return call(*arguments, **options)

        return step

    for owner, name in STEPS:
        patch.setattr(owner, name, mortal(getattr(owner, name)))


async def dies_at(number, rig, monkeypatch):
    """Makes one pass. False if it has fewer steps."""
    try:
        with monkeypatch.context() as patch:
            die_at(number, patch)
            await rig.once()
    except BaseExceptionGroup as group:
        assert group.split(Death)[1] is None
    except Death:
        pass
    else:
        return False
    return True


def add(rig, path, line):
    rig.server.set(path, rig.server.get(path) + line)


@pytest.mark.timeout(600)
async def test_nothing_is_lost_or_doubled(
    rig, autojump_clock, tmp_path, monkeypatch, either_system
):
    for number in itertools.count():
        rig = Rig(tmp_path / str(number))
        await rig.start_with({"a.log": b"start\n", "note.md": b"a\nb\nc\n", "gone.md": b"gone\n"})
        rig.put("a.log", b"ours 1\n", "ab")
        rig.put("note.md", b"A\nb\nc\n")
        add(rig, "a.log", b"theirs 1\n")
        rig.server.set("note.md", b"a\nb\nC\n")
        rig.server.set("gone.md", None)
        rig.server.set("new.md", b"new 1\n")
        if not await dies_at(number, rig, monkeypatch):
            break
        is_there = (rig / "a.log").exists()  # Without an exchange, it is away for a moment.
        if is_there:
            rig.put("a.log", b"ours 2\n", "ab")
        add(rig, "a.log", b"theirs 2\n")
        add(rig, "new.md", b"new 2\n")
        assert await rig.once() == {}, number
        found = rig.agreed()
        lines = [b"ours 1", *[b"ours 2"] * is_there, b"start", b"theirs 1", b"theirs 2"]
        assert sorted(found.pop("a.log").splitlines()) == lines, number
        assert found == {"note.md": b"A\nb\nC\n", "new.md": b"new 1\nnew 2\n"}, number
    assert number > 15


@pytest.mark.parametrize("number", range(8))
async def test_a_journal_that_cannot_be_written_only_delays(
    rig, autojump_clock, monkeypatch, number
):
    await rig.start_with({"a.log": b"start\n"})
    rig.put("a.log", b"ours\n", "ab")
    add(rig, "a.log", b"theirs\n")
    calls, write = itertools.count(), Journal._write

    def flaky(journal, tables):
        if (journal._along.get("agreed") or journal._along.get("swaps")) and next(calls) == number:
            raise OSError(28, "No space left on device")
        write(journal, tables)

    async with rig.running() as attachment:
        monkeypatch.setattr(Journal, "_write", flaky)
        for _ in range(2):
            with contextlib.suppress(Halted):
                await attachment.sync()
        assert not attachment.halt and not attachment.problems()
    assert rig.agreed() == {"a.log": b"start\ntheirs\nours\n"}


async def test_a_move_that_was_followed_is_no_conflict_for_a_later_edit(
    rig, autojump_clock, tmp_path, monkeypatch, either_system
):
    for number in itertools.count():
        rig = Rig(tmp_path / str(number))
        await rig.start_with({"old.md": b"first\n", "other.md": b"stays\n"})
        rig.server.move("old.md", "new.md")
        if not await dies_at(number, rig, monkeypatch):
            break
        rig.server.set("new.md", b"second\n")
        assert await rig.once() == {}, number
        assert rig.agreed() == {"new.md": b"second\n", "other.md": b"stays\n"}, number
    assert number > 3


@pytest.mark.parametrize("patterns", [b"other\n", None])
async def test_patterns_that_were_loosened_elsewhere_let_nothing_slip_out(
    rig, autojump_clock, tmp_path, monkeypatch, either_system, patterns
):
    for number in itertools.count():
        rig = Rig(tmp_path / str(number))
        rig.put("private", b"private\n")
        await rig.start_with({".brainfsignore": b"private\n", "a.md": b"a\n", "b.md": b"b\n"})
        rig.server.set(".brainfsignore", patterns)
        has_died = await dies_at(number, rig, monkeypatch)
        assert list(await rig.once()) == ["private"] and "private" not in rig.stored(), number
        if not has_died:
            break
    assert number > 3
