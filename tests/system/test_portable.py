"""Linux's own calls are all in `system/`, and brainfs works on their fallbacks."""

import ast
import errno
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from brainfs.stores.disk import Meta
from brainfs.stores.local.disk import LocalDisk
from brainfs.system import clock, files, mounts, processes
from brainfs.system.sockets import peer_uid
from tests.server.test_extensions import asking, changes, frames
from tests.support.mounts import clean_env, complaint
from tests.support.own_server import TunedServer
from tests.support.portable import LINUX_ONLY, without_linux
from tests.support.servers import ROOT

# `ctypes` is the way to all that Python has no name for, such as renameat2, statx and prctl.
NAMES = {"ctypes", "inotify_simple", "clock_gettime", "clock_gettime_ns", "platform"}.union(
    *LINUX_ONLY.values(), {"epoll", "eventfd", "pidfd_open", "unshare", "is_linux"}
)
# The kernel's side of the mount needs FUSE anyway, and `daemon.fuse` says that it is missing.
EXCEPTIONS = {"mount/fuse/echo_process.py": {"ctypes", "O_PATH"}, "daemon/fuse.py": {"is_linux"}}


def linux_in(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and isinstance(node.value, str | bytes):
            text = os.fsdecode(node.value)
            yield from re.findall(r"^/(?:proc|sys)\b", text)
            yield from {text} & (NAMES - {"platform"})
        for field in ("attr", "module", *(["name"] if isinstance(node, ast.alias) else [])):
            yield from {getattr(node, field, None)} & NAMES


def test_no_call_of_linux_is_made_outside_system():
    found = {}
    for file in (ROOT / "brainfs").rglob("*.py"):
        name = str(file.relative_to(ROOT / "brainfs"))
        if not name.startswith("system/") and (used := set(linux_in(file.read_text()))):
            found[name] = used - EXCEPTIONS.get(name, set())
    assert {name: used for name, used in found.items() if used} == {}


@pytest.mark.parametrize(
    "source",
    ["os.O_PATH", "from os import getxattr", "import ctypes", "f'/proc/{pid}'", "sys.platform"],
)
def test_that_check_sees_such_calls(source):
    assert list(linux_in(source))


def test_all_but_the_kernels_side_of_the_mount_imports_without_linux(tmp_path):
    paths = (file.relative_to(ROOT).with_suffix("") for file in (ROOT / "brainfs").rglob("*.py"))
    names = [".".join(p.parts) for p in paths if "fuse" not in p.parts and p.name != "__main__"]
    script = f"for name in {names!r}: __import__(name.removesuffix('.__init__'))"
    env = clean_env(**without_linux(tmp_path))
    subprocess.run([sys.executable, "-c", script], env=env, check=True)


def test_a_server_without_linux_stores_files_and_finds_changes_on_its_disk(tmp_path):
    server = TunedServer(tmp_path, "--allow-other")
    server.env |= without_linux(tmp_path)
    refused = subprocess.run(server.command()[:-1], env=server.env, capture_output=True, timeout=60)
    assert refused.returncode == 1 and b"add --token-file, or --allow-other" in refused.stderr
    with server:
        brain, file = asking(server.new_brain("b")), tmp_path / "brains/b/d/f"
        brain.put("d/f", b"1")
        file.chmod(0o600)
        brain.put("d/f", b"2")
        assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"2", 0o600)
        with frames(brain) as stream:
            next(stream)
            (tmp_path / "brains/b/d/new").touch()
            assert json.loads(next(changes(stream))["data"])["path"] == "d/new"
        assert "WARNING" not in server.log()


def test_without_linux_mounting_is_refused_in_one_line(tmp_path):
    (tmp_path / "brains/b").mkdir(parents=True)
    env = clean_env(XDG_STATE_HOME=tmp_path, JB_HOME=tmp_path, **without_linux(tmp_path))
    assert "only Linux can mount" in complaint("mount", "b", tmp_path / "mnt", env=env)


@pytest.fixture
def folder(tmp_path):
    descriptor = os.open(tmp_path, os.O_RDONLY | os.O_DIRECTORY)
    yield descriptor
    os.close(descriptor)


@pytest.mark.parametrize("has_links", [True, False])
def test_a_new_name_replaces_nothing(either_system, tmp_path, folder, monkeypatch, has_links):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no hard links")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / "a").write_text("a")
    (tmp_path / "b").symlink_to("nowhere")
    with pytest.raises(FileExistsError):
        files.rename_new(folder, "a", folder, "b")
    files.rename_new(folder, "a", folder, "c")
    assert (sorted(os.listdir(tmp_path)), (tmp_path / "c").read_text()) == (["b", "c"], "a")


def test_attributes_are_set_on_a_symlink_and_not_through_it(either_system, tmp_path):
    (file := tmp_path / "file").touch(0o644)
    (link := tmp_path / "link").symlink_to("file")
    disk = LocalDisk(str(tmp_path))
    disk.set_meta("link", Meta(mode=0o600, mtime_ns=5))
    assert (link.lstat().st_mtime_ns, file.stat().st_mode & 0o777) == (5, 0o644)
    disk.set_meta("file", Meta(mode=0o600, mtime_ns=7))
    assert (file.stat().st_mtime_ns, file.stat().st_mode & 0o777) == (7, 0o600)


def test_no_write_is_dated_before_the_file_clock(either_system, tmp_path):
    for _ in range(200):
        before = clock.file_clock()
        (tmp_path / "f").write_text("x")
        assert (tmp_path / "f").stat().st_mtime_ns >= before


def test_the_peer_of_a_socket_is_known_if_its_folder_is_private(either_system, tmp_path):
    with socket.socket(socket.AF_UNIX) as listener, socket.socket(socket.AF_UNIX) as client:
        listener.bind(str(path := tmp_path / "s"))
        listener.listen()
        client.connect(str(path))
        tmp_path.chmod(0o700)
        assert peer_uid(client, path) == os.getuid()
        tmp_path.chmod(0o755)
        assert peer_uid(client, path) == (os.getuid() if either_system == "linux" else None)


def test_a_deleted_current_folder_still_has_its_name(either_system, tmp_path, monkeypatch):
    (gone := tmp_path / "gone").mkdir()
    monkeypatch.chdir(gone)
    monkeypatch.setenv("PWD", str(gone))
    gone.rmdir()
    assert processes.current_folder() == str(gone)


def test_the_fallbacks_claim_nothing_of_processes_or_mounts(use_fallbacks, tmp_path):
    me = os.getpid()
    assert processes.process_and_parent(me) == (me, os.getppid())
    assert processes.name_of(me) and mounts.table() and mounts.hears_every_change("/dev")
    use_fallbacks()
    assert processes.process_and_parent(me) == (me, 0)
    assert (processes.name_of(me), processes.outputs_of(me), mounts.table()) == ("", [], [])
    assert not mounts.hears_every_change("/dev")


def test_a_process_is_named_as_it_is_now():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(["sh", "-c", "echo; read _; exec cat"], **pipes) as child:
        child.stdout.readline()
        assert processes.name_of(child.pid) == "sh"
        child.stdin.write(b"\nagain\n")
        child.stdout.readline()
        assert processes.name_of(child.pid) == "cat"
    assert processes.name_of(child.pid) == ""
    assert processes.name_of(os.getpid()) == Path("/proc/self/comm").read_text().strip()
