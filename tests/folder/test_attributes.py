"""A file that is changed elsewhere is open to the same people as before."""

import os
import shutil
import subprocess

import pytest

from brainfs.system.editing import editing
from tests.server.test_extensions import asking
from tests.support.mounts import needs_root
from tests.support.own_server import TunedServer

pytestmark = pytest.mark.skipif(
    not (shutil.which("setfacl") or os.environ.get("CI")), reason="needs acl"
)


def setfacl(*arguments):
    subprocess.run(["setfacl", *arguments], check=True)


def rights(path):
    info = path.stat()
    extended = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return oct(info.st_mode), info.st_uid, info.st_gid, extended


def share_with_one(path):
    path.chmod(0o600)
    setfacl("-m", "u:4321:rw", path)
    os.setxattr(path, "user.origin", b"here")
    if os.getuid() == 0:
        os.chown(path, 1234, 2345)


def refuse(*_, **__):
    raise PermissionError


@pytest.fixture(params=["folder", "serve"])
def place(request, tmp_path):
    """A folder on this disk, and a function that has brainfs write a file in it."""
    if request.param == "folder":
        rig = request.getfixturevalue("rig")

        async def fetch(path, data):
            rig.server.set(path, data)
            assert await rig.once() == {} and (rig / path).read_bytes() == data

        yield rig.path, fetch
        return
    with TunedServer(tmp_path) as server:
        brain = asking(server.new_brain("b"))

        async def put(path, data):
            brain.put(path, data)
            assert (tmp_path / "brains/b" / path).read_bytes() == data

        yield tmp_path / "brains/b", put


async def test_a_replaced_file_keeps_its_acl_attributes_and_owner(place, autojump_clock):
    top, write = place
    await write("a.md", b"1\n")
    share_with_one(top / "a.md")
    before = rights(top / "a.md")
    await write("a.md", b"2\n")
    assert rights(top / "a.md") == before


async def test_a_replaced_file_gains_no_acl_from_a_folder(place, autojump_clock):
    top, write = place
    setfacl("-d", "-m", "u:4321:rw", top)
    await write("a.md", b"1\n")
    setfacl("-b", top / "a.md")
    (top / "a.md").chmod(0o640)
    before = rights(top / "a.md")
    await write("a.md", b"2\n")
    assert rights(top / "a.md") == before


@needs_root
async def test_a_new_file_has_the_acl_and_group_that_its_folder_gives(place, autojump_clock):
    top, write = place
    for name in ("private", "plain"):
        (top / name).mkdir()
        (top / name / "local.md").touch()
    setfacl("-d", "-m", "u:4321:r,g::-,o::-", top / "private")
    os.chown(top / "private", -1, 2345)
    (top / "private").chmod(0o2755)
    (top / "private/local.md").unlink()
    (top / "private/local.md").touch(0o644)
    for path in ("private/a.md", "plain/a.md", "private/deep/a.md"):
        await write(path, b"1\n")
        assert rights(top / path) == rights(top / path.split("/")[0] / "local.md"), path


@needs_root
@pytest.mark.parametrize("call", ["chown", "setxattr"])
async def test_if_the_group_or_acl_cannot_be_kept_nobody_gains(
    rig, autojump_clock, monkeypatch, call
):
    await rig.start_with({"a.md": b"1\n"})
    share_with_one(rig / "a.md")
    rig.server.set("a.md", b"2\n")
    monkeypatch.setattr(os, call, refuse)
    assert await rig.once() == {} and rig.agreed() == {"a.md": b"2\n"}
    assert (rig / "a.md").stat().st_mode & 0o777 == 0o600


async def test_a_conflict_copy_is_as_private_as_its_note(rig, autojump_clock):
    await rig.start_with({"a.md": b"1\n"})
    rig.put("a.md", b"ours\n")
    share_with_one(rig / "a.md")
    before = rights(rig / "a.md")
    rig.server.set("a.md", b"theirs\n")
    await rig.once()
    assert [rights(path) for path in rig.path.glob("a*")] == [before, before]


def test_a_file_of_settings_keeps_them_too(tmp_path):
    (file := tmp_path / "tokens.json").touch()
    share_with_one(file)
    before = rights(file)
    with editing(file) as save:
        save(b"{}")
    assert (rights(file), file.read_bytes()) == (before, b"{}")
