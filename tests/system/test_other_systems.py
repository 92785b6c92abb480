"""What stands in for Linux's calls on macOS, as far as Linux can show it."""

import contextlib
import errno
import fcntl
import os

import pytest
import trio

from brainfs.system import files
from brainfs.system.sqlite import open_database
from brainfs.system.watches import Hint, Watches
from tests.support import forked
from tests.support.folders import Rig
from tests.support.mounts import clean_env

FULL = 51


@pytest.fixture
def flushed(monkeypatch):
    """The names of the files for which the drive was told to empty its cache."""
    names, real = [], fcntl.fcntl

    def control(descriptor, command, *arguments):
        if command != FULL:
            return real(descriptor, command, *arguments)
        return names.append(os.path.basename(os.readlink(f"/proc/self/fd/{descriptor}")))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", FULL, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    return names


async def test_the_drives_cache_is_emptied_once_for_many_files(tmp_path, use_fallbacks, flushed):
    use_fallbacks()
    await Rig(tmp_path).start_with({f"{number}.md": b"%d\n" % number for number in range(100)})
    assert ".brainfs" in flushed and "journal.db-wal" in flushed and len(flushed) < 30


@pytest.mark.parametrize("code", [errno.ENOTSUP, errno.EIO])
def test_only_a_disk_that_lacks_the_full_sync_gets_the_plain_one(monkeypatch, flushed, code):
    def refuse(*_):
        raise OSError(code, "refused")

    monkeypatch.setattr(fcntl, "fcntl", refuse)
    monkeypatch.setattr(os, "fsync", (plain := []).append)
    with pytest.raises(OSError) if code == errno.EIO else contextlib.nullcontext():
        files.sync(7)
    assert plain == ([] if code == errno.EIO else [7])


def test_sqlite_is_told_to_do_the_same(tmp_path):
    with contextlib.closing(open_database(tmp_path / "db")) as db:
        assert db.execute("PRAGMA fullfsync").fetchone() == (1,)


async def test_the_watcher_names_what_changes_in_the_watched_folders(tmp_path, use_fallbacks):
    async def until(hint):
        while hint not in heard:
            await watches.wait()
            heard.update(watches.take())

    use_fallbacks()
    heard = set()
    for name in ("d/gone", "ignored"):
        (tmp_path / name).mkdir(parents=True)
    with contextlib.closing(Watches(str(tmp_path))) as watches:
        for folder in ("", "d", "d/gone"):
            watches.add(folder)
        await until(Hint("", "", True))
        (tmp_path / "ignored/x").touch()
        (tmp_path / "d/gone").rmdir()
        (tmp_path / "d/a.md").touch()
        await until(Hint("d", "gone", True))
        await until(Hint("d", "a.md", False))
    assert not any(hint.folder == "ignored" for hint in heard)


async def test_it_finds_a_folder_that_is_made_later_or_replaced(tmp_path, use_fallbacks):
    use_fallbacks()
    with contextlib.closing(Watches(str(root := tmp_path / "notes"))) as watches:
        watches.add("")
        with trio.move_on_after(0.3):
            await watches.wait()
        for name in ("first", "second"):
            root.mkdir()
            while Hint("", name, False) not in watches.take():
                (root / name).write_text("x")
                with trio.move_on_after(0.3):
                    await watches.wait()
            root.rename(tmp_path / name)


async def test_a_save_leaves_without_a_comparison_of_all(tmp_path, use_fallbacks, monkeypatch):
    use_fallbacks()
    monkeypatch.setattr("brainfs.folder.attachment._POLL_PERIOD", 3600)
    await (rig := Rig(tmp_path)).start_with({"d/a.md": b"0\n"})
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        for text in (b"1\n", b"2\n", b"3\n"):
            rig.replace("d/a.md", text)
            while rig.server.get("d/a.md") != text:
                await trio.sleep(0.02)


def test_doctor_finds_no_fault_in_a_system_that_cannot_mount(tmp_path):
    homes = dict.fromkeys(("XDG_STATE_HOME", "XDG_CONFIG_HOME", "JB_HOME"), tmp_path)
    env = clean_env(BRAINFS_PORTABLE="1", **homes)
    result = forked.python("from brainfs.cli import main; main()", "doctor", env=env)
    assert result.returncode == 0 and "only Linux can mount" in result.stdout, result.stdout
