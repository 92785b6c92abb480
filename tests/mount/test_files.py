"""Each file operation, on every kind of store."""

import ctypes
import errno
import hashlib
import mmap
import os
import stat

import pytest

from tests.support.mounts import tree
from tests.support.servers import wait_for

MIB = 1024 * 1024
TEXT = "héllo wörld\nsecond line\n"
CONTENTS = {
    "utf-16.md": TEXT.encode("utf-16"),
    "latin-1.md": TEXT.encode("latin-1"),
    "bom.md": TEXT.encode("utf-8-sig"),
    "crlf.md": TEXT.replace("\n", "\r\n").encode(),
    "empty.md": b"",
    "binary": bytes(range(256)) * 700,
}
NAMES = [
    "a b",
    " lead",
    "é",
    "e\u0301",
    "a+b",
    "50%2F",
    "#1",
    "[a]",
    "a?b=c&d",
    "Case",
    "case",
    "_x",
    "a\nb",
]


def fails_with(code, call, *arguments):
    with pytest.raises(OSError) as caught:
        call(*arguments)
    assert errno.errorcode[caught.value.errno] == errno.errorcode[code]


def test_bytes_and_names_go_both_ways_untouched(backend, mount_of, brain):
    files = CONTENTS | {f"{name}/{name}.md": name.encode() for name in NAMES}
    for path, data in files.items():
        brain.put(f"theirs/{path}", data)
    mount = mount_of(backend)
    assert tree(mount / "theirs") == files
    for path, data in files.items():
        (mount / f"ours/{path}").parent.mkdir(parents=True, exist_ok=True)
        (mount / f"ours/{path}").write_bytes(data)
    mount.sync()
    assert brain.files() == {
        f"{top}/{p}": d for top in ("ours", "theirs") for p, d in files.items()
    }


def test_what_cannot_be_stored_fails_at_once(mount, brain):
    root = os.fsencode(mount.path)
    for name, code in (
        (b"a\\b", errno.EINVAL),
        (b"\xff", errno.EINVAL),
        (b".brain-tmp-x", errno.EINVAL),
        (b"x" * 300, errno.ENAMETOOLONG),
    ):
        fails_with(code, os.open, root + b"/" + name, os.O_CREAT | os.O_WRONLY)
        fails_with(code, os.mkdir, root + b"/" + name)
    (mount / "f").write_text("saved")
    fails_with(errno.EINVAL, os.rename, mount / "f", mount / "a\\b")
    fails_with(errno.EEXIST, os.link, mount / "f", mount / "f")
    fails_with(errno.EINVAL, os.mkdir, mount / "_brainfs.jsonl")
    fails_with(errno.EEXIST, os.open, mount / "f", os.O_CREAT | os.O_EXCL)
    fails_with(errno.EFBIG, os.truncate, mount / "f", 256 * MIB + 1)
    with open(mount / "f", "r+b", buffering=0) as file:
        fails_with(errno.EFBIG, os.pwrite, file.fileno(), b"x", 256 * MIB)
    mount.sync()
    assert brain.files() == {"f": b"saved"}


def test_close_sends_without_being_asked_and_fsync_waits(mount, brain):
    (mount / "closed").write_text("1")
    wait_for(lambda: brain.get("closed") == b"1")
    with open(mount / "open", "wb", buffering=0) as file:
        for data in (b"2", b"22"):
            file.write(b"2")
            os.fsync(file)
            assert brain.get("open") == data


def test_open_files_outlive_their_names(mount, brain):
    for name in ("unlinked", "replaced", "moved"):
        brain.put(name, name.encode())
    wait_for(lambda: len(os.listdir(mount.path)) == 3)
    with (
        open(mount / "unlinked", "r+b", buffering=0) as unlinked,
        open(mount / "replaced", "rb", buffering=0) as replaced,
        open(mount / "moved", "r+b", buffering=0) as moved,
    ):
        inode = os.fstat(moved.fileno()).st_ino
        os.unlink(mount / "unlinked")
        moved.write(b"M")
        os.rename(mount / "moved", mount / "replaced")
        mount.sync()
        moved.write(b"O")
        unlinked.write(b"U")
        assert os.pread(unlinked.fileno(), 99, 0) == b"Unlinked"
        assert os.fstat(unlinked.fileno()).st_nlink == 0
        assert replaced.read() == b"replaced"
        assert os.stat(mount / "replaced").st_ino == inode
    mount.sync()
    assert brain.files() == {"replaced": b"MOved"}


def test_rename_noreplace(mount):
    def rename(source, target):
        libc = ctypes.CDLL(None, use_errno=True)
        failed = libc.renameat2(-100, bytes(mount / source), -100, bytes(mount / target), 1)
        return ctypes.get_errno() if failed else 0

    mount.sh("echo a > a; echo b > b")
    assert rename("a", "b") == errno.EEXIST
    assert rename("a", "c") == 0
    assert tree(mount.path) == {"b": b"b\n", "c": b"a\n"}


def test_inodes_stay_through_uploads_moves_and_remote_edits(mount, brain):
    mount.sh("mkdir -p d/e; echo 1 > d/e/f")
    before = mount.sh("stat -c %i d d/e d/e/f").stdout
    mount.sh("sync .; mv d x; sync .")
    brain.put("x/e/f", b"changed")
    # A file that is open as it changes leaves its name to a new inode, so this opens nothing.
    wait_for(lambda: (mount / "x/e/f").stat().st_size == 7)
    assert (mount / "x/e/f").read_bytes() == b"changed"
    assert mount.sh("stat -c %i x x/e x/e/f").stdout == before
    assert len(set(before.split())) == 3


def test_mmap(mount, brain):
    (mount / "f").write_bytes(b"." * 10_000)
    with open(mount / "f", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[5000:5005] = b"hello"
    mapping.close()
    wait_for(lambda: brain.get("f") == b"." * 5000 + b"hello" + b"." * 4995)


def test_modes_times_and_empty_folders_survive_a_remount(mount, brain):
    mount.sh(
        "mkdir -m 700 empty d; echo x > d/f; echo y > y; rm d/f; chmod 751 y; "
        "touch -d @1234567890 y"
    )
    mount.remount()
    assert (
        mount.sh("stat -c '%n %a' *; stat -c %Y y").stdout
        == "d 700\nempty 700\ny 751\n1234567890\n"
    )
    assert brain.files() == {"y": b"y\n"}
    brain.put("y", b"edited elsewhere")
    wait_for(lambda: os.stat(mount / "y").st_mtime > 1234567890)
    assert stat.S_IMODE(os.stat(mount / "y").st_mode) == 0o751


def test_a_removed_folder_stays_removed_and_its_name_can_be_a_file(backend, mount, mount_of, brain):
    mount.sh("mkdir -p d/e; echo x > d/e/f; echo y > g; sync .; rm -r d; sync .")
    assert os.listdir(mount.remount().path) == os.listdir(mount_of(backend).path) == ["g"]
    mount.sh("echo file > d; rm g; mkdir g; echo z > g/z; sync .")
    assert brain.files() == {"d": b"file\n", "g/z": b"z\n"}
    mount.sh("mv d t; mkdir d; mv t d/d; mv g/z z; rmdir g; mv z g; sync .")
    assert brain.files() == {"d/d": b"file\n", "g": b"z\n"}


def test_removing_a_folder_spares_a_file_just_put_there(mount, brain):
    mount.sh("mkdir d; echo x > d/f; sync .; rm d/f; sync .; ls d")
    brain.put("d/theirs", b"precious")
    mount.sh("rmdir d && echo ours > d", check=False)
    mount.sync()
    assert brain.get("d/theirs") == b"precious"
    wait_for(lambda: tree(mount.path) == brain.files())


def test_swap_and_lock_files_stay_here(mount, brain):
    mount.sh(
        "echo s > .note.md.swp; ln -s user@host.1 .#note.md; echo n > note.md; sync . .note.md.swp"
    )
    mount.remount()
    assert (mount / ".note.md.swp").read_text() == "s\n"
    assert os.readlink(mount / ".#note.md") == "user@host.1"
    assert mount.status()["pending"] == 0
    assert brain.files() == {"note.md": b"n\n"}
    mount.sh("mv .note.md.swp rescued; rm .#note.md; sync .")
    assert brain.files() == {"note.md": b"n\n", "rescued": b"s\n"}


def test_tmp_siblings_survive(mount, brain):
    brain.put("x.tmp", b"theirs")
    wait_for((mount / "x.tmp").exists)
    mount.sh(
        "echo 1 > x; sync .; echo 2 > y.tmp; sync .; mv y.tmp y; echo 3 > z.tmp; echo 4 > z; sync ."
    )
    expected = {"x": b"1\n", "x.tmp": b"theirs", "y": b"2\n", "z": b"4\n", "z.tmp": b"3\n"}
    assert brain.files() == expected


def test_large_files(backend, mount, mount_of, brain):
    data = os.urandom(20 * MIB)
    (mount / "big").write_bytes(data)
    mount.sh("sync .; echo end >> big; sync .; mv big moved; sync .")
    assert brain.paths() == ["moved"]
    copy = (mount_of(backend) / "moved").read_bytes()
    assert hashlib.sha256(copy).digest() == hashlib.sha256(data + b"end\n").digest()


def test_a_burst_of_remote_changes_all_show(backend, mount, mount_of):
    other = mount_of(backend)
    assert os.listdir(mount.path) == []
    other.sh("mkdir d; for i in $(seq 300); do echo $i > d/$i; done; sync .")
    wait_for(lambda: tree(mount.path) == {f"d/{i}": b"%d\n" % i for i in range(1, 301)})


def test_two_writers_merge_or_keep_both(mount, brain):
    brain.put("apart", b"1\n2\n3\n")
    brain.put("overlap", b"1\n")
    wait_for(lambda: len(os.listdir(mount.path)) == 2)
    with open(mount / "apart", "r+b") as apart, open(mount / "overlap", "r+b") as overlap:
        brain.put("apart", b"1\n2\nC\n")
        brain.put("overlap", b"T\n")
        apart.write(b"A")
        overlap.write(b"O")
    mount.sync()
    (copy,) = mount.status()["conflicts"]
    assert brain.files() == {"apart": b"A\n2\nC\n", "overlap": b"T\n", copy: b"O\n"}
    wait_for(lambda: tree(mount.path) == brain.files())


def test_appends_from_two_mounts_all_survive(backend, mount, mount_of, brain):
    other = mount_of(backend)
    mount.sh(
        """
        for i in $(seq 50); do echo a$i >> f; sleep 0.0$((i % 4)); done &
        for i in $(seq 50); do echo b$i >> "$B/f"; sleep 0.0$((i % 5)); done
        wait $!; sync . "$B"
        """,
        B=other.path,
    )
    lines = brain.get("f").decode().split()
    for side in "ab":
        assert [line for line in lines if line[0] == side] == [f"{side}{i}" for i in range(1, 51)]
    wait_for(lambda: tree(mount.path) == tree(other.path) == {"f": brain.get("f")})


def test_a_read_only_mount_is_not_told_of_each_close_and_keeps_files_whole(proxied, mount_of):
    proxied.brain.put("f", old := b"old\n" * 100_000)
    mount = mount_of(proxied, "--read-only", "--debug")
    with open(mount / "f", "rb", buffering=0) as held:
        start = held.read(10)
        proxied.brain.put("f", b"new")
        wait_for(lambda: (mount / "f").read_bytes() == b"new")
        assert start + held.readall() == old
    mount.sh("cat f f f")
    assert mount.log().count("DEBUG flush") == 1


def test_a_mode_that_is_set_before_the_first_close_survives_a_kill(proxied, mount_of):
    mount = mount_of(proxied)
    with open(mount / "new", "wb") as file:
        os.fchmod(file.fileno(), 0o640)
        file.write(b"words")
    mount.kill()
    mount.start()
    assert (mount / "new").stat().st_mode & 0o777 == 0o640
    assert (mount / "new").read_bytes() == b"words"


def test_read_only_and_statfs(backend, mount_of, brain):
    brain.put("f", b"x")
    mount = mount_of(backend, "--read-only")
    assert (mount / "f").read_bytes() == b"x"
    fails_with(errno.EROFS, (mount / "f").write_bytes, b"y")
    fails_with(errno.EROFS, os.unlink, mount / "f")
    info = os.statvfs(mount.path)
    assert info.f_flag & os.ST_RDONLY
    assert info.f_namemax == 255
    assert 0 < info.f_bavail <= info.f_blocks
