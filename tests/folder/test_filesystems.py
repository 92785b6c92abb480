"""Folders on filesystems that do less than ext4, or that are made of several."""

import contextlib
import errno
import fcntl
import os
import shutil
import subprocess
import time

import pytest
import trio

from brainfs.system import files
from tests.support.folders import Rig
from tests.support.mounts import needs_root

TEXT = b"one\ntwo\n"


@pytest.fixture
def mount():
    """Runs a command that mounts something on its last argument."""

    def run(*command):
        if not shutil.which(command[0]) and not os.environ.get("CI"):
            pytest.skip(f"needs {command[0]}")
        command[-1].mkdir(parents=True, exist_ok=True)
        subprocess.run(command, check=True)
        stack.callback(subprocess.run, ["umount", "--lazy", command[-1]], capture_output=True)

    with contextlib.ExitStack() as stack:
        yield run


@pytest.fixture
def host(rig, mount, tmp_path):
    """The rig's folder as its host sees it. Nothing that is done there shows in the guest."""
    (host := tmp_path / "host").mkdir()
    mount("bindfs", "-o", "attr_timeout=0,entry_timeout=0", host, rig.path)
    return host


@pytest.fixture(params=["tmpfs", "bind", "bindfs"])
def mount_volume(request, rig, mount, tmp_path):
    """A bind mount has the same device as the folder around it."""
    (source := tmp_path / "volume").mkdir()
    if request.param == "tmpfs":
        mount("mount", "-t", "tmpfs", "none", source)
    command = ["bindfs"] if request.param == "bindfs" else ["mount", "--bind"]
    return lambda: mount(*command, source, rig / "d/v")


@pytest.fixture
def leases_refused(monkeypatch):
    """As by NFSv4, for any file without a delegation."""
    real = fcntl.fcntl

    def refuse(descriptor, command, *arguments):
        if command == fcntl.F_SETLEASE:
            raise BlockingIOError(errno.EAGAIN, "no delegation")
        return real(descriptor, command, *arguments)

    monkeypatch.setattr(fcntl, "fcntl", refuse)


def add(rig, path, line):
    rig.server.set(path, rig.server.get(path) + line)


async def test_a_refused_lease_means_no_writer_where_all_are_refused(
    rig, autojump_clock, leases_refused
):
    written = {"a.md": b"no line feed", "b.json": b"{}"}
    for path, data in written.items():
        rig.put(path, data)
    assert await rig.once() == {} and rig.agreed() == written
    rig.server.set("b.json", b"[]")
    assert await rig.once() == {} and rig.files()["b.json"] == b"[]"


@pytest.mark.timeout(60)
def test_nor_does_a_local_brain_wait_for_such_a_writer(tmp_path, leases_refused):
    (tmp_path / "f").touch()
    folder = os.open(tmp_path, os.O_RDONLY)
    files.await_writers(folder, "f", time.monotonic() + 3600)
    os.close(folder)
    assert os.listdir(tmp_path) == ["f"]


@needs_root
@pytest.mark.parametrize("others", [0, 300])
async def test_a_log_that_the_host_holds_open_keeps_its_lines(rig, host, autojump_clock, others):
    notes = [f"{number}.md" for number in range(others)]
    await rig.start_with(dict.fromkeys(["log.md", *notes], b"start\n"))
    with (host / "log.md").open("ab", buffering=0) as log:
        add(rig, "log.md", b"theirs\n")
        assert await rig.once() == {}
        async with rig.running(watch=True) as attachment:
            for path in notes:
                add(rig, path, b"more\n")
            await attachment.sync()
            await trio.sleep(10)
            log.write(b"late\n")
            with trio.fail_after(60):
                while (host / "log.md").read_bytes() != b"start\ntheirs\nlate\n":
                    await trio.sleep(1)
    assert rig.agreed()["log.md"] == b"start\ntheirs\nlate\n"


@needs_root
async def test_what_was_kept_for_the_host_goes_after_a_day(rig, host, autojump_clock, monkeypatch):
    await rig.start_with({"a.md": TEXT})
    add(rig, "a.md", b"three\n")
    assert await rig.once() == {} and list(host.glob(".brainfs/*.old"))
    tomorrow = time.time() + 25 * 3600
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    assert await rig.once() == {} and not list(host.glob(".brainfs/*.old"))


@needs_root
async def test_a_writer_in_the_guest_is_still_waited_for(rig, host, autojump_clock):
    await rig.start_with({"a.md": TEXT})
    with (rig / "b.json").open("wb", buffering=0) as file:
        file.write(b"[1,")
        os.utime(file.fileno(), (1, 1))
        assert list(await rig.once()) == ["b.json"] and "b.json" not in rig.stored()


@needs_root
async def test_on_overlayfs_the_files_of_the_image_are_synced(rig, mount, tmp_path, autojump_clock):
    image = Rig(tmp_path / "image")
    before = {name: name.encode() + b"\n" for name in ("d/a.md", "d/b.md", "gone.md", "log.md")}
    for path, data in before.items():
        image.put(path, data)
    for name in ("upper", "work"):
        (tmp_path / name).mkdir()
    options = f"lowerdir={image.path},upperdir={tmp_path}/upper,workdir={tmp_path}/work"
    mount("mount", "-t", "overlay", "-o", options, "none", rig.path)
    assert await rig.once() == {} and rig.agreed() == before
    with (rig / "log.md").open("ab", buffering=0) as log:
        add(rig, "d/a.md", b"edited\n")
        add(rig, "log.md", b"theirs\n")
        rig.server.move("d/b.md", "e/b.md")
        rig.server.set("gone.md", None)
        assert await rig.once() == {}
        log.write(b"ours\n")
    assert await rig.once() == {}
    assert rig.agreed() == {
        "d/a.md": b"d/a.md\nedited\n",
        "e/b.md": b"d/b.md\n",
        "log.md": b"log.md\ntheirs\nours\n",
    }


def notes_of(rig):
    found = {path: data for path, data in rig.files().items() if "/.brainfs/" not in path}
    assert found == rig.stored()
    return found


@needs_root
async def test_a_volume_inside_the_folder_is_part_of_it(rig, mount_volume, autojump_clock):
    mount_volume()
    paths = ["in.md", "d/v/out.md", "d/v/gone.md", "d/v/sub/log.md"]
    await rig.start_with({path: path.encode() + b"\n" for path in paths})
    rig.put("d/v/mine.md", TEXT)
    with (rig / "d/v/sub/log.md").open("ab", buffering=0) as log:
        add(rig, "d/v/sub/log.md", b"theirs\n")
        rig.server.move("in.md", "d/v/in.md")
        rig.server.move("d/v/out.md", "out.md")
        rig.server.set("d/v/gone.md", None)
        assert await rig.once() == {}
        log.write(b"ours\n")
    assert await rig.once() == {}
    assert notes_of(rig) == {
        "d/v/in.md": b"in.md\n",
        "out.md": b"d/v/out.md\n",
        "d/v/mine.md": TEXT,
        "d/v/sub/log.md": b"d/v/sub/log.md\ntheirs\nours\n",
    }


@needs_root
async def test_a_volume_whose_folder_is_deleted_elsewhere_stays(rig, mount_volume, autojump_clock):
    mount_volume()
    await rig.start_with({"a.md": TEXT, "b.md": TEXT, "d/v/c.md": b"c\n"})
    rig.server.set("d/v/c.md", None)
    assert await rig.once() == {} and notes_of(rig) == {"a.md": TEXT, "b.md": TEXT}


@needs_root
@pytest.mark.parametrize("answer", [None, "undo", "confirm"])
async def test_an_unmounted_volume_deletes_nothing(rig, mount_volume, autojump_clock, answer):
    mount_volume()
    outside = {"a.md": b"a\n", "b.md": b"b\n"}
    await rig.start_with(every := outside | {"d/v/c.md": TEXT})
    subprocess.run(["umount", rig / "d/v"], check=True)
    assert "'d/v'" in await rig.once() and rig.stored() == every
    if answer is None:
        mount_volume()
    assert await rig.once(answer) == {}
    assert notes_of(rig) == (outside if answer == "confirm" else every)
    rig.put("d/v/new.md", b"new\n")
    assert await rig.once() == {}
    (rig / "d/v/new.md").unlink()
    assert await rig.once() == {} and "d/v/new.md" not in rig.stored()


@needs_root
@pytest.mark.parametrize("mount_volume", ["tmpfs", "bind"], indirect=True)
async def test_nor_does_one_that_covers_files(rig, mount_volume, autojump_clock):
    await rig.start_with(every := {"a.md": b"a\n", "b.md": b"b\n", "d/v/c.md": TEXT})
    mount_volume()
    assert "'d/v'" in await rig.once() and rig.stored() == every
    assert await rig.once("undo") == {} and notes_of(rig) == every
