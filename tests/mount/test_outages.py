"""Crashes, lost replies and servers that go away."""

import errno
import json
import os
import shutil
import sqlite3
import subprocess
import threading
import time

import pytest

from tests.support import backends
from tests.support.mounts import brainfs, force_unmount, needs_root, tree
from tests.support.proxy import Proxy
from tests.support.servers import Server, wait_for
from tests.support.web import HANG_UP, problem

BEFORE = {"log": b"1\n", "gone": b"g", "from": b"moved", "edit": b"old"}
WORK = "echo 1 >> log; rm gone; mv from to; echo new > edit; mkdir d; echo n > d/n"
AFTER = {"log": b"1\n1\n", "to": b"moved", "edit": b"new\n", "d/n": b"n\n"}


def test_offline_work_survives_a_kill_and_an_offline_mount_and_then_drains(via, remote, proxy):
    mount = via("-o", "noprefetch", **BEFORE, uncached=b"u")
    mount.sh("cat log from; sleep 1")
    proxy.stop()
    mount.sh(f"sleep 1.1; {WORK}")
    mount.kill()
    assert "offline" in mount.start().started.stdout
    assert (
        mount.sh("cat log to edit d/n; ls").stdout
        == "1\n1\nmovednew\nn\nd\nedit\nlog\nto\nuncached\n"
    )
    assert "Input/output error" in mount.sh("cat uncached", check=False).stderr
    assert "Input/output error" in mount.sh("sync edit", check=False).stderr
    failed = mount.run("sync")
    assert (failed.returncode, "6 changes still queued" in failed.stderr) == (1, True)
    status = mount.status_by_command()
    assert (status["connected"], status["pending"]) == (False, 6)
    assert status["oldest_pending_seconds"] > 0
    assert "cannot reach" in status["last_error"]
    assert "offline" in mount.run("status").stdout
    assert str(mount.state) in mount.unmount().stderr
    mount.start()
    proxy.start()
    wait_for(lambda: remote.files() == AFTER | {"uncached": b"u"})
    wait_for(lambda: mount.status()["connected"] and not mount.status()["pending"])


def test_a_folder_never_listed_is_an_error_and_not_empty(via, proxy):
    mount = via("-o", "noprefetch", **{"d/f": b"x"})
    time.sleep(0.3)
    proxy.stop()
    for call, path in ((os.listdir, "d"), (os.stat, "d/f")):
        with pytest.raises(OSError) as caught:
            call(mount / path)
        assert caught.value.errno == errno.EIO


def half_applied(proxy, request):
    if request.ops:
        request.body = json.dumps(json.loads(request.body) | {"ops": request.ops[:2]}).encode()
        request.headers["content-length"] = str(len(request.body))
    proxy.forward(request)
    return problem(500)


def applied_late(proxy, request):
    threading.Timer(0.5, proxy.forward, [request]).start()
    return problem(504)


FAULTS = {
    "reply lost": Proxy.lose_reply,
    "request lost": lambda proxy, request: HANG_UP,
    "half applied": half_applied,
    "applied late": applied_late,
    "409": lambda proxy, request: problem(409),
    "429": lambda proxy, request: problem(429, **{"retry-after": "1"}),
}


@pytest.mark.parametrize("path", ["log", "gone", "to", "edit"])
@pytest.mark.parametrize("fault", FAULTS)
def test_whatever_happens_to_a_commit_each_change_lands_once(via, remote, proxy, fault, path):
    mount = via(**BEFORE)
    proxy.inject(lambda r: path in r.changed, lambda r: FAULTS[fault](proxy, r), times=1)
    mount.sh(f"{WORK}; sync .")
    time.sleep(0.6)
    assert remote.files() == tree(mount.path) == AFTER


@pytest.mark.parametrize("landed", [True, False])
def test_a_kill_in_mid_flight_neither_doubles_nor_drops_an_append(via, remote, proxy, landed):
    mount = via(log=b"tick\n")
    arrived, killed = threading.Event(), threading.Event()

    def hold(request):
        if landed:
            proxy.forward(request)
        arrived.set()
        killed.wait(300)

    proxy.inject("commit", hold, times=1)
    mount.sh("echo tick >> log")
    assert arrived.wait(30)
    assert mount.sh("echo tock >> log; cat log").stdout == "tick\ntick\ntock\n"
    mount.kill()
    killed.set()
    remote.append("log", b"theirs\n")
    mount.start().sync()
    assert sorted(remote.get("log").split()) == [b"theirs", b"tick", b"tick", b"tock"]


def test_a_rename_that_stopped_half_way_is_no_conflict_for_a_later_edit(via, remote, proxy, server):
    if server.kind == "serve":
        pytest.skip("its renames cannot stop half-way")
    mount = via(old=b"text")
    copied, edited = threading.Event(), threading.Event()

    def copy_only(request):
        remote.put("new", b"text")
        copied.set()
        edited.wait(60)

    proxy.inject("commit", copy_only, times=1)
    mount.sh("mv old new")
    assert copied.wait(30)
    mount.sh("echo edited > new")
    edited.set()
    mount.sync()
    assert remote.files() == {"new": b"edited\n"}


def test_what_was_sent_just_before_a_kill_still_shows_offline(via, proxy):
    mount = via(f=b"old")
    mount.sh("cat f; sleep 1; echo new > f; sync f")
    mount.kill()
    proxy.stop()
    assert (mount.start() / "f").read_text() == "new\n"


def test_a_kill_does_not_publish_a_file_that_was_only_emptied(via, remote):
    mount = via(f=b"precious")
    descriptor = os.open(mount / "f", os.O_WRONLY | os.O_TRUNC)
    os.close(os.dup(descriptor))
    mount.kill()
    with pytest.raises(OSError):
        os.close(descriptor)
    mount.start().sync()
    assert remote.files() == {"f": b"precious"}


def test_after_a_kill_a_new_file_has_its_mode_and_its_folder_has_its_time(via, proxy):
    mount = via(**{"d/old": b"x"})
    before = mount.sh("stat -c %y d; sleep 0.1").stdout
    proxy.stop()
    descriptor = os.open(mount / "d/new", os.O_WRONLY | os.O_CREAT, 0o700)
    os.write(descriptor, b"ours")
    os.close(descriptor)
    touched = mount.sh("stat -c %y d").stdout
    assert touched != before
    mount.kill()
    proxy.start()
    assert mount.start().sh("stat -c %y d; stat -c %a d/new").stdout == f"{touched}700\n"


@needs_root
def test_a_full_disk_gives_enospc_and_damages_nothing(proxied, mount_of, remote, proxy):
    remote.put("f", b"precious")
    mount = mount_of(proxied, start=False)
    mount.expected_warnings.append("ran out of space")
    mount.state.mkdir(parents=True)
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m,mode=700", "x", mount.state], check=True)
    try:
        mount.start().sh("ls")
        proxy.stop()
        (mount / "queued").write_text("safe")
        failed = mount.sh("head -c 5000000 /dev/zero > f", check=False)
        assert "No space left on device" in failed.stderr
        proxy.start()
        wait_for(lambda: not mount.status()["pending"])
        wait_for(lambda: shutil.disk_usage(mount.state).free > 10**6)
        mount.sh("echo later > g; sync .")
        assert (
            remote.files()
            == tree(mount.path)
            == {"f": b"precious", "queued": b"safe", "g": b"later\n"}
        )
    finally:
        mount.close()
        force_unmount(mount.state)


def queue_one(via, proxy):
    mount = via()
    mount.sh("ls")
    proxy.stop()
    (mount / "f").write_text("unsent words")
    mount.unmount()
    proxy.start()
    return mount


@pytest.mark.parametrize("damage", ["header", "pages", "emptied"])
def test_a_damaged_journal_is_set_aside_and_reported(via, proxy, damage):
    mount = queue_one(via, proxy)
    mount.expected_warnings.append("damaged")
    journal = mount.state / "journal.db"
    data = journal.read_bytes()
    wreck = {"header": b"x" * 99 + data[99:], "pages": data[:4096] + b"x" * 12288, "emptied": b""}
    journal.write_bytes(wreck[damage])
    assert "damaged journal" in mount.start().started.stderr
    (aside,) = mount.status()["damaged_journals"]
    kept = tree(aside)
    assert kept["journal.db"] == wreck[damage]
    assert b"unsent words" in kept.values()


def test_a_damaged_write_ahead_log_is_reported_and_the_content_kept(via, proxy):
    mount = via()
    mount.expected_warnings.append("damaged")
    proxy.stop()
    (mount / "f").write_text("unsent words")
    mount.kill()
    log = mount.state / "journal.db-wal"
    log.write_bytes(log.read_bytes()[:-5000] + bytes(5000))
    assert "damaged journal" in mount.start().started.stderr
    (aside,) = mount.status()["damaged_journals"]
    assert b"unsent words" in tree(aside).values()


def test_damaged_content_is_never_sent(via, remote, proxy):
    mount = queue_one(via, proxy)
    mount.expected_warnings.append("damaged")
    (blob,) = (mount.state / "blobs").iterdir()
    blob.write_bytes(bytes(12))
    assert mount.start().run("sync").returncode == 1
    mount.sh("mv f g; ! sync .")
    assert "damaged" in mount.status()["refused"][0]["reason"]
    assert remote.files() == {}


def test_a_newer_journal_is_refused_and_left_alone(via, proxy, remote):
    mount = queue_one(via, proxy)

    def set_version(version):
        database = sqlite3.connect(mount.state / "journal.db")
        database.execute(f"PRAGMA user_version = {version}")
        database.close()

    set_version(999)
    assert "upgrade brainfs" in brainfs(*mount.command()).stderr
    set_version(2)
    mount.start().sync()
    assert remote.files() == {"f": b"unsent words"}


def test_the_state_is_private_locked_and_tied_to_its_brain(via, proxy, server, remote, tmp_path):
    mount = queue_one(via, proxy)
    assert all(not path.stat().st_mode & 0o077 for path in (mount.state, *mount.state.rglob("*")))
    mount.arguments = ["--url", server.url]
    assert "holds unsent changes" in brainfs(*mount.command()).stderr
    mount.arguments += ["-o", "adopt"]
    mount.start().sync()
    assert remote.files() == {"f": b"unsent words"}
    second = ["mount", mount.source, tmp_path / "other", "--url", server.url]
    assert "in use by the mount at" in brainfs(*second, "--state-dir", mount.state).stderr


def test_the_token_file_is_read_again(tmp_path, mount_of):
    token = tmp_path / "token"
    token.write_text("first-secret")
    token.chmod(0o600)
    with Server(tmp_path / "server", token="first-secret") as server:
        backend = backends.on_server(server)
        mount = mount_of(backend, "--token-file", token)
        mount.sh("echo 1 > a; sync .")
        server.stop()
        server.token = "second-secret"
        server.start()
        mount.sh("sleep 1.1; echo 2 > b; cat a; ! sync b")
        status = mount.status()
        assert (status["connected"], status["pending"], status["refused"]) == (False, 1, [])
        token.write_text("second-secret\n")
        wait_for(lambda: not mount.status()["pending"])
        assert (server.root / "brains" / backend.source / "b").read_text() == "2\n"
        assert "secret" not in mount.log() + str(status)


@pytest.mark.parametrize("how", ["api", "disk"])
def test_a_deleted_brain_is_reported_and_not_shown_as_empty(via, remote, server, how):
    if how == "api" and server.kind == "serve":
        pytest.skip("it has no route that deletes a brain")
    mount = via(f=b"x")
    assert os.listdir(mount.path) == ["f"]
    if how == "api":  # A route of `memory serve`, beyond the protocol.
        url = f"{server.url}/v1/brains/{remote.name}"
        remote.http.delete(url, headers={"x-confirm-delete": "yes"}).raise_for_status()
    else:
        shutil.rmtree(server.root / "brains" / remote.name)
    assert "Input/output error" in mount.sh("sleep 1.1; ls", check=False).stderr
    assert "there is no brain" in mount.status()["problem"]
