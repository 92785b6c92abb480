"""The command line, as people meet it."""

import itertools
import json
import os
import pty
import re
import signal
import socket
import subprocess
import threading

import pytest

from brainfs import __version__
from brainfs.cli import cli, options
from brainfs.daemon import mounts
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import GetStatus
from brainfs.daemon.places import Place
from brainfs.stores.token import Token
from tests.support import backends
from tests.support.mounts import brainfs, clean_env, complaint, doctor, force_unmount
from tests.support.servers import BRAINFS, Server, free_port
from tests.support.web import Response


@pytest.fixture
def env(tmp_path):
    return clean_env(JB_HOME=tmp_path / "home", XDG_STATE_HOME=tmp_path / "state")


def test_a_local_brain_from_start_to_finish(env, tmp_path):
    path = tmp_path / "a b,c\\d" / "mnt"
    try:
        started = brainfs("mount", "é,x y", path, "--create", env=env)
        assert started.stdout == f"mounted é,x y from {tmp_path}/home/brains/é,x y at {path}\n"
        (path / "f").write_text("x")
        assert brainfs("sync", f"{path}/", env=env).stderr == ""
        assert (tmp_path / "home/brains/é,x y/f").read_text() == "x"
        assert brainfs("list", env=env).stdout == "é,x y\n"
        assert str(path) in [
            s["mountpoint"] for s in json.loads(brainfs("status", "--json").stdout)
        ]
        status = json.loads(brainfs("status", path, "--json").stdout)
        assert (status["connected"], status["pending"], status["conflicts"]) == (True, 0, [])
        assert status["state_dir"].startswith(str(tmp_path / "state" / "brainfs"))
        (path / "g").write_text("y")
        with open(path / "f"):
            assert "is busy" in complaint("unmount", path, env=env)
        finished = brainfs("unmount", path, env=env)
        assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
        assert (tmp_path / "home/brains/é,x y/g").read_text() == "y"
        assert "not a brainfs mount" in complaint("sync", path, env=env)
    finally:
        force_unmount(path)


def test_each_failure_to_mount_is_one_line_that_says_what_to_do(env, tmp_path, proxy):
    path = tmp_path / "mnt"
    (tmp_path / "file").write_text("hunter2")
    (tmp_path / "file").chmod(0o600)
    token = "--token-file", tmp_path / "file"
    proxy.inject(lambda _: True, lambda _: Response(200, b"<html>", {"content-type": "text/html"}))
    with Server(tmp_path / "server", token="right") as server:
        server.new_brain("b")
        for arguments, expected in (
            (("b", path, "--url", f"http://127.0.0.1:{free_port()}"), "server is running"),
            (("b", path, "--url", server.url), "check the token"),
            (("b", path, "--url", server.url, *token), "check the token"),
            (("b", path, "--url", server.url, "--token-file", path), "token file"),
            (("b", path, "--url", proxy.url), "web page"),
            (("b", path, "--url", "127.0.0.1:1"), "http://HOST:PORT"),
            (("b", path, "--url", "http://me:hunter2@127.0.0.1"), "password"),
            (("b", path, *token), "no server"),
            (("b", path), "--create"),
            (("../b", path, "--url", server.url), "not a brain id"),
            (("a\\b", path, "--create"), "not a brain id"),
            ((server.url, path, "--create"), "the server with --url"),
            ((tmp_path / "file", path), "not a folder"),
            ((tmp_path / "none", path), "--create"),
            (("b", tmp_path / "file", "--create"), "not a folder"),
            (("b", tmp_path, "--create"), "not empty"),
            (("b", path, "--create", "--state-dir", path / "s"), "inside the mount point"),
            (("b", tmp_path / "file" / "below", "--create"), "Not a directory"),
        ):
            said = complaint("mount", *arguments, env=env)
            assert expected in said
            assert "hunter2" not in said
        env |= {"JB_ENDPOINT": server.url + "/", "JB_TOKEN": "right"}
        assert "--create" in complaint("mount", "missing", path, env=env)
        assert brainfs("list", env=env).stdout == "b\n"
    assert not path.exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ["mount", "b"],
        ["mount", "b", "m", "-o", "token=hunter2"],
        ["mount", "b", "m", "-o", "umask=9"],
        ["mount", "k2v://bucket", "m"],
        ["httpfs", "m"],
        ["serve", "--addr", "nonsense"],
        ["sync", "m", "--timeout", "-1"],
    ],
)
def test_wrong_usage(env, arguments):
    assert "hunter2" not in complaint(*arguments, env=env, code=2)


def test_a_stale_mount_is_cleared_and_a_live_one_is_not(server, mount_of):
    mount = mount_of(backends.on_server(server))
    assert "already mounted" in complaint(*mount.command(), env=mount.env)
    mount.kill()
    assert "has died" in complaint("status", mount.path, env=mount.env)
    mount.start().kill()
    assert mount.run("unmount").returncode == 0
    assert mounts.find(str(mount.path)) is None


def test_version_and_help():
    assert brainfs("--version").stdout == f"brainfs {__version__}\n"
    for command in cli.commands.values():
        assert command.hidden or "Example" in command.help, command.name


def test_help_groups_every_command_by_task():
    sections = brainfs("--help").stdout.split("\n\n")
    tasks = {s.split(":")[0]: re.findall(r"^  ([a-z]+)  ", s, re.M) for s in sections}
    assert tasks["See and undo changes"] == ["log", "diff", "blame", "restore", "forget"]
    shown = [name for name, command in cli.commands.items() if command.name == name]
    assert [*itertools.chain(*tasks.values()), "mount-helper"] == shown


def test_fstab_options():
    given = options.parse(
        ["ro,_netdev,nofail,x-systemd.automount,uid=root,umask=027", "cache-size=2G"]
    )
    assert given.settings == {"read_only": True, "uid": 0, "umask": 0o27, "cache_size": 2**31}


def test_warnings_about_tokens(tmp_path):
    (file := tmp_path / "token").write_text("t")
    file.chmod(0o644)
    exposed = Place(("http://brains.example",), Token(file=file)).warnings()
    assert ["chmod 600" in exposed[0], "unencrypted" in exposed[1]] == [True, True]
    file.chmod(0o600)
    for url in ("https://brains.example", "http://localhost:1", "http://[::1]:1"):
        assert Place((url,), Token(file=file)).warnings() == []


def test_doctor(env, server):
    healthy = doctor("--url", server.url, env=env)
    assert (healthy.returncode, "FAIL" in healthy.stdout) == (0, False)
    assert "FUSE is usable" in healthy.stdout
    sick = doctor("missing", "--url", server.url, env=env | {"XDG_STATE_HOME": os.devnull})
    assert sick.returncode == 1
    assert ["XDG_STATE_HOME" in sick.stdout, "--create" in sick.stdout] == [True, True]


def test_a_daemon_that_dies_with_a_question_unread_is_named(proxied, mount_of):
    mount = mount_of(proxied)
    os.kill(mount.pid, signal.SIGSTOP)
    with Client(str(mount.path)) as client:
        (killer := threading.Timer(0.3, mount.kill)).start()
        for _ in ("while it waits for the answer", "while it asks"):
            with pytest.raises(Failure, match="ended before it answered"):
                client.ask(GetStatus(), wait=60)
    killer.join()


def test_sync_shows_progress_on_a_terminal_and_keeps_to_its_timeout(proxied, proxy, mount_of):
    mount = mount_of(proxied)
    mount.sh("ls")
    proxy.inject("batch-ops", lambda _: Response(429, b"", {"retry-after": "5"}))
    (mount / "f").write_text("x")
    screen, terminal = pty.openpty()
    result = subprocess.run(
        [*BRAINFS, "sync", mount.path, "--timeout", "1"], stderr=terminal, env=mount.env
    )
    shown = os.read(screen, 10_000).decode()
    assert result.returncode == 1
    assert "1 change left" in shown
    assert "\x1b[?25h\r\n\x1b[A\x1b[Kbrainfs: " in shown, "the cursor is back and the bar is gone"
    assert "within 1 s" in shown
    assert "left" not in mount.run("sync", "--timeout", "0.5").stderr


def test_readiness_arrives_on_the_notify_socket(env, tmp_path):
    path = tmp_path / "mnt"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as bell:
        bell.bind(f"\0brainfs-test-{os.getpid()}")
        bell.settimeout(60)
        env["NOTIFY_SOCKET"] = f"@brainfs-test-{os.getpid()}"
        process = subprocess.Popen([*BRAINFS, "mount", "b", path, "--create", "-f"], env=env)
        try:
            assert bell.recv(100).startswith(b"READY=1\n")
            (path / "f").write_text("x")
            process.terminate()
            assert (bell.recv(100), process.wait(60)) == (b"STOPPING=1", 0)
            assert (tmp_path / "home/brains/b/f").read_text() == "x"
        finally:
            process.kill()
            force_unmount(path)
