"""What makes a file the same file: links, inode numbers and the folder that it is in."""

import errno
import os

import pytest

from tests.support.mounts import tree
from tests.support.servers import wait_for


def test_a_link_makes_a_file_without_replacing_one(mount, brain):
    brain.put("B.md", b"theirs\n")
    wait_for((mount / "B.md").exists)
    mount.sh("echo x >.stage; chmod +x .stage; ln .stage A.md")
    with pytest.raises(FileExistsError):
        os.link(mount / ".stage", mount / "B.md")
    mount.sh("rm .stage; [ -x A.md ]")
    mount.sync()
    assert brain.files() == tree(mount.path) == {"A.md": b"x\n", "B.md": b"theirs\n"}


def test_two_linked_names_start_alike_and_then_part(via, remote):
    mount = via("-o", "noprefetch", a=b"1\n")
    mount.sh("ln a b; ln -s a s; ln -P s t; [ ! a -nt b ] && [ ! b -nt a ]; echo 2 >>a")
    mount.sync()
    assert (remote.files(), os.readlink(mount / "t")) == ({"a": b"1\n2\n", "b": b"1\n"}, "a")


@pytest.mark.parametrize("is_changed", [False, True])
def test_the_second_name_takes_over_a_file_that_is_being_written(via, remote, is_changed):
    mount = via()
    with open(mount / "stage", "wb", buffering=0) as file:
        file.write(b"1\n")
        os.link(mount / "stage", mount / "note")
        if is_changed:
            (mount / "note").write_bytes(b"other\n")
        os.unlink(mount / "stage")
        file.write(b"2\n")
    mount.sync()
    assert remote.files() == tree(mount.path) == {"note": b"other\n" if is_changed else b"1\n2\n"}


def numbers(mount):
    return {path: path.lstat().st_ino for path in mount.path.rglob("*")}


def test_inode_numbers_outlast_a_remount(mount, brain, tmp_path):
    for path in ("a.md", "d/b.md", "e/c.md", "e/f/g.md"):
        brain.put(path, b"text\n")
    wait_for(lambda: len(tree(mount.path)) == 4)
    moved = (mount / "e").stat().st_ino
    mount.sh("mv e moved; mkdir e; echo new >e/c.md; sed -i s/t/T/ a.md; ln -s a.md link; sleep 1")
    mount.sync()
    before = numbers(mount)
    assert (len(set(before.values())), before[mount / "moved"]) == (len(before), moved)
    archive = 'tar --no-check-device -g "$T/list" -cf "$T/tar" .; tar -tf "$T/tar" | grep -c md'
    assert mount.sh(archive, T=tmp_path).stdout == "5\n"
    assert numbers(mount.remount()) == before
    assert mount.sh(archive, T=tmp_path, check=False).stdout == "0\n"


def test_a_new_file_never_has_the_number_of_one_that_was_moved_away(via, remote):
    mount = via(a=b"1")
    mount.sh("mv a b")
    mount.remount()
    remote.put("a", b"22")
    wait_for((mount / "a").exists)
    assert (mount / "a").stat().st_ino != (mount / "b").stat().st_ino
    assert tree(mount.path) == {"a": b"22", "b": b"1"}


@pytest.mark.parametrize("maker", ["here", "there"])
@pytest.mark.parametrize("place", ["old", "old/sub"])
def test_a_file_does_not_follow_a_folders_old_name(backend, mount, mount_of, brain, maker, place):
    other = mount_of(backend)
    (first := mount if maker == "here" else other).sh("mkdir -p old/sub; echo 1 >old/sub/1.md")
    first.sync()
    wait_for(lambda: all((one / "old/sub/1.md").exists() for one in (mount, other)))
    here = os.open(mount / place, os.O_RDONLY)
    try:
        other.sh("mv old new")
        other.sync()
        wait_for(lambda: os.listdir(mount.path) == ["new"])
        with pytest.raises(OSError) as caught:
            os.open("2.md", os.O_CREAT | os.O_WRONLY, dir_fd=here)
    finally:
        os.close(here)
    mount.sync()
    assert caught.value.errno in (errno.ESTALE, errno.ENOENT)
    assert brain.paths() == ["new/sub/1.md"]


def test_a_folder_stays_when_its_file_moves_to_one_that_was_there(via, remote):
    mount = via(**{"inbox/1.md": b"1", "done/0.md": b"0"})
    assert len(tree(mount.path)) == 2
    here = os.open(mount / "inbox", os.O_RDONLY)
    try:
        remote.rename("inbox/1.md", "done/1.md")
        wait_for(lambda: (mount / "done/1.md").exists() and not os.listdir(here))
        wait_for(lambda: "inbox" in os.listdir(mount.path))
        os.close(os.open("2.md", os.O_CREAT | os.O_WRONLY, dir_fd=here))
    finally:
        os.close(here)
    mount.sync()
    assert remote.paths() == ["done/0.md", "done/1.md", "inbox/2.md"]
