"""The ways in which users of other sync tools have lost data, each with the right outcome."""

import errno
import itertools
import os
import shutil
import sqlite3
from pathlib import Path

import pytest
import trio

from brainfs.folder import swaps
from brainfs.system import files, watches
from tests.support.folders import Rig
from tests.support.mounts import sh

NOTES = {f"wiki/{number}.md": b"note %d\n" % number for number in range(8)}
TEXT = b"one\ntwo\nthree\n"


def renamed(rig):
    rig.path.rename(rig.path.with_name("moved"))


def unmounted(rig):
    renamed(rig)
    rig.path.mkdir()


def emptied(rig):
    shutil.rmtree(rig / "wiki")


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [(renamed, "was it moved"), (unmounted, "not mounted"), (emptied, "lost 8 of its 8 files")],
)
async def test_a_folder_that_is_gone_halts_and_deletes_nothing(rig, autojump_clock, mishap, cause):
    await rig.start_with(NOTES)
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        mishap(rig)
        await attachment.catch_up()
        assert cause in str(attachment.halt)
    assert cause in await rig.once()
    assert rig.stored() == NOTES
    assert rig.path.exists() == (mishap is not renamed)
    assert await rig.once("undo") == {}
    assert rig.agreed() == NOTES


async def test_it_goes_on_by_itself_when_the_folder_is_back(rig, autojump_clock):
    await rig.start_with(NOTES)
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        unmounted(rig)
        await attachment.catch_up()
        rig.server.set("new.md", b"new\n")
        await trio.sleep(5)
        assert attachment.halt and os.listdir(rig.path) == []
        rig.path.with_name("moved").replace(rig.path)
        await attachment.sync()
    assert rig.agreed() == NOTES | {"new.md": b"new\n"}


@pytest.mark.parametrize(("answer", "left"), [("undo", NOTES), ("confirm", {})])
async def test_an_empty_server_halts_until_the_user_answers(rig, autojump_clock, answer, left):
    await rig.start_with(NOTES)
    for path in NOTES:
        rig.server.set(path, None)
    assert "the brain has lost 8 of its 8 files" in await rig.once()
    assert rig.files() == NOTES
    assert await rig.once(answer) == {}
    assert rig.agreed() == left


async def test_deletions_that_trickle_in_are_judged_together(rig, autojump_clock):
    await rig.start_with(NOTES)
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        for path in list(NOTES)[:6]:
            rig.server.set(path, None)
            await trio.sleep(0.2)
        await trio.sleep(3)
        assert "lost 6 of its 8" in str(attachment.halt)
    assert rig.files() == NOTES


async def test_deleting_half_or_renaming_all_is_no_wipe(rig, autojump_clock):
    await rig.start_with(NOTES)
    (rig / "wiki").rename(rig / "old")
    assert await rig.once() == {}
    for path in rig.stored():
        rig.server.move(path, path.replace("old", "new"))
    assert await rig.once() == {}
    for number in range(4):
        (rig / f"new/{number}.md").unlink()
    assert await rig.once() == {}
    assert sorted(rig.agreed()) == [f"new/{number}.md" for number in range(4, 8)]
    assert sorted(os.listdir(rig.path)) == [".brainfs", "new"]


@pytest.mark.parametrize("age", [-(10**6), 10**6])
async def test_at_the_first_attach_being_newer_never_wins(rig, autojump_clock, age):
    for path, data in {"same.md": TEXT, "here.md": b"here\n", "both.md": TEXT + b"ours\n"}.items():
        rig.put(path, data)
    os.utime(rig / "both.md", (0, (rig / "both.md").stat().st_mtime + age))
    inode = (rig / "same.md").stat().st_ino
    await rig.start_with({"same.md": TEXT, "there.md": b"there\n", "both.md": TEXT})
    assert rig.agreed() == {
        "same.md": TEXT,
        "here.md": b"here\n",
        "there.md": b"there\n",
        "both.md": TEXT,
        "both!": TEXT + b"ours\n",
    }
    assert (rig / "same.md").stat().st_ino == inode


@pytest.mark.parametrize("theirs", [b"ONE\ntwo\nthree\n", None])
@pytest.mark.parametrize("how", ["in place", "by rename", "by append"])
async def test_a_file_edited_while_its_new_version_arrives(
    rig, autojump_clock, monkeypatch, either_system, how, theirs
):
    await rig.start_with({"a.md": TEXT, "other.md": b""})
    rig.server.set("a.md", theirs)
    swap = swaps.Swaps._swap

    def edit_first(*arguments):
        monkeypatch.setattr(swaps.Swaps, "_swap", swap)
        if how == "by append":
            rig.put("a.md", b"four\n", "ab")
        else:
            (rig.put if how == "in place" else rig.replace)("a.md", TEXT + b"four\n")
        return swap(*arguments)

    monkeypatch.setattr(swaps.Swaps, "_swap", edit_first)
    assert await rig.once() == {}
    assert rig.agreed() == {"a.md": (theirs or TEXT) + b"four\n", "other.md": b""}


@pytest.mark.parametrize("swaps_between", [1, 2])
@pytest.mark.parametrize("how", ["put", "replace"])
@pytest.mark.parametrize("second", [TEXT + b"four\nfive\n", b"zero\n" + TEXT + b"four\n"])
async def test_a_save_that_goes_on_from_a_displaced_one_doubles_nothing(
    rig, autojump_clock, monkeypatch, second, how, swaps_between
):
    await rig.start_with({"a.md": TEXT})
    rig.server.set("a.md", TEXT.replace(b"two", b"TWO"))
    swap, count = swaps.Swaps._swap, itertools.count(1)

    def between_two_saves(*arguments):
        if (number := next(count)) == 1:
            getattr(rig, how)("a.md", TEXT + b"four\n")
        state = swap(*arguments)
        if number == swaps_between:
            getattr(rig, how)("a.md", second)
        return state

    monkeypatch.setattr(swaps.Swaps, "_swap", between_two_saves)
    async with rig.running() as attachment:
        await attachment.sync()
        await attachment.sync()
    assert rig.agreed() == {"a.md": second.replace(b"two", b"TWO")}


async def test_a_download_that_a_full_disk_cuts_short_is_not_sent_back(
    rig, autojump_clock, monkeypatch
):
    await rig.start_with({"a.md": TEXT})
    rig.server.set("a.md", TEXT * 2)
    rig.server.set("new.md", TEXT)

    def half(blob):
        yield blob.read(0, blob.size // 2)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(swaps, "pieces", half)
        assert await rig.once() == dict.fromkeys(["a.md", "new.md"], "No space left on device")
    assert rig.files() == {"a.md": TEXT}
    assert await rig.once() == {}
    assert rig.agreed() == {"a.md": TEXT * 2, "new.md": TEXT}
    assert sorted(os.listdir(rig / ".brainfs")) == [".gitignore", "folder.json"]


async def test_a_power_cut_cannot_show_a_download_before_it_is_whole(
    rig, autojump_clock, monkeypatch
):
    """Each step is forced onto the disk before the next can make it count."""
    await rig.start_with({"a.md": TEXT})
    rig.server.set("a.md", TEXT * 2)
    steps, fsync, exchange = [], os.fsync, files.exchange

    def note(descriptor):
        name = Path(os.readlink(f"/proc/self/fd/{descriptor}")).name
        steps.append(Path(name).suffix or name)
        fsync(descriptor)

    def swap(*arguments):
        steps.append("swap")
        return exchange(*arguments)

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(files, "exchange", swap)
    await rig.once()
    assert steps[:7] == [".new", ".brainfs", "blobs", ".db-wal", "swap", "notes", ".brainfs"]


async def test_a_power_cut_that_spoils_the_queue_loses_nothing(rig, autojump_clock):
    await rig.start_with({"a.md": TEXT, "log.md": TEXT})
    async with rig.running() as attachment:
        await attachment.sync()
        rig.store.away = True
        rig.put("a.md", b"edited\n")
        rig.put("log.md", b"four\n", "ab")
        await attachment.catch_up(scan=True)
    for blob in (rig.state / "blobs").iterdir():
        blob.write_bytes(b"")
    assert await rig.once() == {}
    assert {b"edited\n", TEXT + b"four\n"} <= set(rig.agreed().values())


async def test_ignore_patterns_come_and_go_and_nothing_is_deleted(rig, autojump_clock):
    kept = {"a.md": TEXT, "drafts/b.md": TEXT, "drafts/c.md": TEXT, "drafts/d.md": TEXT}
    await rig.start_with(kept)
    rig.put(".brainfsignore", b"drafts/\n")
    assert await rig.once() == {}
    assert rig.agreed() == kept | {".brainfsignore": b"drafts/\n"}
    (rig / "drafts/b.md").unlink()
    rig.server.set("drafts/c.md", None)
    rig.put("drafts/d.md", b"ours\n")
    assert await rig.once() == {}
    assert rig.server.get("drafts/b.md") == rig.server.get("drafts/d.md") == TEXT
    assert rig.files()["drafts/c.md"] == TEXT
    (rig / ".brainfsignore").unlink()
    assert await rig.once() == {}
    assert rig.agreed() == kept | {"drafts/d!": b"ours\n"}


async def test_a_folder_deleted_elsewhere_keeps_what_is_ignored_or_unsent(rig, autojump_clock):
    doomed = {"d/plain.md": b"1\n", "d/edited.md": b"2\n", "e/plain.md": b"3\n", "f/g/h.md": b"4\n"}
    await rig.start_with(NOTES | doomed | {".brainfsignore": b"*.env\n"})
    ours = {"d/edited.md": b"2\nmore\n", "d/new.md": b"5\n"}
    for path, data in (ours | {"e/secret.env": b"6\n"}).items():
        rig.put(path, data)
    for path in doomed:
        rig.server.set(path, None)
    assert await rig.once() == {}
    assert rig.stored() == NOTES | ours | {".brainfsignore": b"*.env\n"}
    assert rig.files() == rig.stored() | {"e/secret.env": b"6\n"}
    assert not (rig / "f").exists()


async def test_a_scan_finds_everything_after_the_watchers_queue_overflows(rig, autojump_clock):
    async with rig.running(watch=True) as attachment:
        rig.server.set("d/a.md", TEXT)
        await attachment.sync()
        limit = int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())
        rig.put("1~", b"")
        rig.put("2~", b"")
        for number in range(limit + 2):  # Equal events in a row would count as one.
            os.utime(rig / f"{number % 2 + 1}~")
        rig.put("d/a.md", b"unheard\n")
        await trio.sleep(5)
        assert rig.stored() == {"d/a.md": b"unheard\n"}


async def test_a_scan_finds_everything_when_no_watches_are_left(rig, autojump_clock, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("inotify_simple.INotify.add_watch", refuse)
    monkeypatch.setattr(watches.log, "warning", lambda *_: None)
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        rig.put("d/a.md", TEXT)
        await trio.sleep(30)
        assert rig.stored() == {"d/a.md": TEXT}


COMMIT = "echo $N >$N && git add . && git -c user.name=a -c user.email=a@b commit -qm $N"


async def test_a_repository_stays_on_its_machine(rig, autojump_clock, tmp_path):
    other = Rig(tmp_path / "other", rig.server)
    sh(f"git init -q --template= . && {COMMIT}", rig.path, N="ours")
    sh(f"git init -q --template= . && {COMMIT}", other.path, N="theirs")
    rig.put(".brainfsignore", b"!.git\n!.git/**\n")
    rig.put("module/.git", b"gitdir: ../.git/modules/module\n")
    planted = {".git/hooks/pre-commit": b"false\n", "d/.GIT/config": b"[core]\n"}
    for path, data in planted.items():
        rig.server.set(path, data)
    assert await rig.once() == await other.once() == await rig.once() == {}
    assert rig.stored().keys() == {"ours", "theirs", ".brainfsignore", *planted}
    for one, name in ((rig, "ours"), (other, "theirs")):
        assert one.files().keys().isdisjoint(planted) and {"ours", "theirs"} <= one.files().keys()
        assert sh("git fsck && git log --format=%s", one.path).stdout.split() == [name]


@pytest.mark.parametrize("mode", ["wal", "delete"])
async def test_an_open_database_that_changes_on_both_sides_is_never_mixed(
    rig, autojump_clock, tmp_path, mode
):
    def insert(file, value):
        db = sqlite3.connect(file, isolation_level=None)
        db.executescript(f"PRAGMA journal_mode = {mode}; CREATE TABLE IF NOT EXISTS t (v)")
        db.execute("INSERT INTO t VALUES (?)", [value])
        return db

    def rows(file):
        db = sqlite3.connect(file)
        try:
            return [value for (value,) in db.execute("SELECT v FROM t")]
        finally:
            db.close()

    insert(rig / "m.db", "first").close()
    assert await rig.once() == {}
    shutil.copy(rig / "m.db", tmp_path / "theirs.db")
    insert(tmp_path / "theirs.db", "theirs").close()
    db = insert(rig / "m.db", "ours")
    rig.server.set("m.db", theirs := (tmp_path / "theirs.db").read_bytes())
    assert list(await rig.once()) == ["m.db"]
    assert rig.stored() == {"m.db": theirs}
    db.execute("INSERT INTO t VALUES ('later')")
    db.close()
    assert await rig.once() == {}
    assert sorted(rig.agreed()) == ["m!", "m.db"]
    found = sorted(rows(rig / name) for name in rig.files())
    assert found == [["first", "ours", "later"], ["first", "theirs"]]
