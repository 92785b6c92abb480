"""Sending through gateways, slow links and passing faults."""

import contextlib
import os
import signal
import socket
import threading
import time

import pytest

from brainfs.daemon.client import Client
from brainfs.daemon.messages.sending import Sync
from tests.support import backends
from tests.support.mounts import brainfs, tree
from tests.support.servers import wait_for
from tests.support.web import HANG_UP, problem

MIB = 1024 * 1024


def test_a_404_for_everything_is_not_taken_for_an_absence(via, remote, proxy):
    mount = via(log=b"precious\n", gone=b"x")
    mount.sh("ls -l")
    proxy.stop()
    mount.sh("mv log last; echo new >log; rm gone")
    proxy.inject(lambda _: True, lambda _: problem(404))
    proxy.start()
    assert mount.run("sync").returncode == 1
    proxy.heal()
    mount.sync()
    assert remote.files() == {"last": b"precious\n", "log": b"new\n"}


def test_a_404_for_one_read_is_not_taken_for_an_absence(via, remote, proxy):
    mount = via("-o", "noprefetch", log=b"precious\n")
    proxy.inject("read", lambda _: problem(404), times=5)
    mount.sh("mv log last; echo new >log")
    wait_for(lambda: remote.files() == {"last": b"precious\n", "log": b"new\n"})


def test_a_write_whose_reply_was_lost_is_not_sent_again_after_an_agents_edit(via, remote, proxy):
    mount = via(n=b"1\n2\n3\n")
    mount.sh("cat n")
    proxy.stop()
    mount.sh("sed -i s/1/one/ n; echo TAIL >>n")

    def lose_reply(request):
        proxy.forward(request)
        remote.put("n", remote.get("n").replace(b"3", b"three"))
        return HANG_UP

    proxy.inject("commit", lose_reply, times=1)
    proxy.start()
    mount.sync()
    assert remote.files() == {"n": b"one\n2\nthree\nTAIL\n"}


@pytest.mark.parametrize("rewritten", [False, True])
def test_an_append_of_any_size_stays_an_append(via, remote, proxy, rewritten):
    mount = via(log=b"first\n")
    mount.sh("cat log")
    proxy.stop()
    mount.sh(("sed -i s/first/FIRST/ log; " if rewritten else "") + "seq 1300000 >>log")
    remote.append("log", b"theirs\n")
    proxy.start()
    mount.sync()
    ours = b"".join(b"%d\n" % number for number in range(1, 1_300_001))
    first = b"FIRST\n" if rewritten else b"first\n"
    assert remote.paths() == ["log"]
    assert (len(ours) > 9_000_000, remote.get("log") == first + b"theirs\n" + ours) == (True, True)


def test_a_large_note_is_merged_with_an_append(via, remote, proxy):
    text = b"line\n" * MIB
    for start in range(0, len(text), MIB):
        remote.append("a.log", text[start : start + MIB])
    mount = via()
    mount.sh("cat a.log >/dev/null")
    proxy.stop()
    mount.sh("sed -i 1s/line/mine/ a.log")
    remote.append("a.log", b"theirs\n")
    proxy.start()
    mount.sync()
    assert remote.paths() == ["a.log"]
    assert (remote.get("a.log") == b"mine" + text[4:] + b"theirs\n") is True


def test_batches_shrink_for_a_gateway_and_grow_again(via, remote, proxy, server):
    if server.kind == "py":
        pytest.skip("this server is too slow for batches to grow")
    mount = via()
    proxy.inject(lambda request: len(request.ops) > 50, lambda _: problem(504))
    mount.sh("mkdir a; for i in $(seq 300); do echo $i >a/$i; done")
    mount.sync()
    assert len(remote.paths()) == 300
    proxy.heal()
    proxy.stop()
    mount.sh("mkdir b; for i in $(seq 1500); do echo $i >b/$i; done")
    proxy.requests.clear()
    proxy.start()
    mount.sync()
    assert max(len(request.ops) for request in proxy.requests) > 50


@pytest.mark.timeout(900)
def test_many_notes_reach_a_server_that_indexes_each_one(via, remote):
    """The Python server is very slow over a batch in this folder."""
    mount = via()
    mount.sh("mkdir -p memory/global; for i in $(seq 200); do echo $i >memory/global/$i.md; done")
    mount.sync(timeout=800)
    assert len(remote.paths("memory")) == 200
    assert not mount.status()["refused"]


def test_a_server_that_answers_nothing_over_a_batch_is_waited_for(via, remote, proxy):
    mount, busy = via(), threading.Lock()

    def slowly(request):
        with busy:
            time.sleep(12 if request.changed else 0)
        return proxy.forward(request)

    proxy.inject(lambda request: request.kind != "events", slowly)
    mount.sh("echo x >f; sync f")
    assert remote.files() == {"f": b"x\n"}


def test_a_large_upload_does_not_hold_up_a_small_save(via, remote, proxy, server):
    mount, data = via(), os.urandom(6 * MIB)
    uploading, saved = threading.Event(), threading.Event()

    def hold(request):
        uploading.set()
        saved.wait(60)
        return proxy.forward(request)

    proxy.inject(lambda request: len(request.body) > 100_000, hold)
    (mount / "big").write_bytes(data)
    assert uploading.wait(30)
    mount.sh("echo x >small; sync small")
    assert remote.paths() == ["small"]
    saved.set()
    mount.sync()
    assert (remote.get("big") == data, server.scratch_files(remote)) == (True, [])


def test_an_upload_that_is_no_longer_needed_is_removed_after_a_kill(via, remote, proxy, server):
    mount, cut = via(), threading.Event()

    def cut_off(request):
        cut.set()
        return problem(503)

    proxy.inject(lambda request: len(request.body) > 2 * MIB, lambda _: problem(413))
    proxy.inject("append", cut_off)
    (mount / "big").write_bytes(bytes(3 * MIB))
    assert cut.wait(30)
    proxy.stop()
    mount.sh("rm big")
    mount.kill()
    assert server.scratch_files(remote)
    proxy.start()
    mount.start().sync()
    assert server.scratch_files(remote) == []


def test_an_uplink_too_slow_for_large_requests_finishes(via, remote, proxy):
    mount, data = via(), os.urandom(200_000)
    proxy.inject(lambda request: len(request.body) > 30_000, lambda _: problem(408))
    for name in "abc":
        (mount / name).write_bytes(data)
    with open(mount / "log", "ab") as log:
        log.write(data)
    mount.sync()
    assert (remote.files() == dict.fromkeys(("a", "b", "c", "log"), data)) is True


def test_a_passing_400_and_a_failed_listing_mend_themselves(via, remote, proxy):
    mount = via(f=b"x")
    mount.expected_warnings.append("refused")
    proxy.inject("commit", lambda _: problem(400, "no space left on device"))
    mount.sh("echo y >g")
    wait_for(lambda: mount.status()["refused"])
    proxy.heal()
    wait_for(lambda: remote.get("g") == b"y\n")
    remote.put("new/f", b"")
    proxy.inject("list", lambda _: problem(500), times=2)
    wait_for((mount / "new").exists)
    assert mount.sh("ls new").stdout == "f\n"


@pytest.mark.parametrize("edited_there", [False, True])
def test_an_edit_follows_a_rename_or_is_listed(via, remote, proxy, server, mount_of, edited_there):
    mount = via(**{"proj/n": b"1\n2\n3\n"})
    mount.sh("cat proj/n")
    proxy.stop()
    mount.sh("sed -i s/1/mine/ proj/n")
    other = mount_of(backends.of(server, remote))
    other.sh("mv proj project" + ("; echo 4 >>project/n" if edited_there else ""))
    other.sync()
    proxy.start()
    mount.sync()
    if edited_there:
        assert remote.files() == {"proj/n": b"mine\n2\n3\n", "project/n": b"1\n2\n3\n4\n"}
        assert mount.status()["conflicts"] == ["proj/n"]
    else:
        assert remote.files() == {"project/n": b"mine\n2\n3\n"}
    wait_for(lambda: tree(mount.path) == remote.files())


def test_a_swap_file_is_not_called_an_unsent_change(via, server):
    mount = via()
    mount.sh("echo x >.k.swp")
    mount.unmount()
    mount.arguments = ["--url", server.url]
    assert "holds an editor's swap or lock file ('.k.swp')" in brainfs(*mount.command()).stderr


def test_a_save_takes_two_round_trips_at_most(via, proxy, server):
    mount = via("-o", "cache_ttl=3600", n=b"1\n")
    wait_for(lambda: mount.status()["events"])
    mount.sh("echo 2 >n; sync n; cat n")
    mount.sync()
    time.sleep(0.5)
    began = []

    def slowly(request):
        began.append((time.monotonic(), bool(request.changed)))
        time.sleep(1)
        return proxy.forward(request)

    def hold_once_committed(request):
        return request.kind != "events" and any(changed for _, changed in began)

    saved = threading.Event()
    proxy.inject(hold_once_committed, lambda request: saved.wait(60) and proxy.forward(request))
    proxy.inject(lambda request: request.kind != "events", slowly)
    mount.sh("echo 3 >n; sync n", timeout=30)
    saved.set()
    # Requests that go out together make one round trip, and the next begins a second later.
    trips = {round(when - began[0][0]) for when, _ in began}
    assert len(trips) == (1 if server.kind == "serve" else 2)


def test_state_that_the_last_release_left_opens_and_is_sent(
    proxied, mount_of, remote, proxy, release
):
    for path in ("log", "gone", "from", "edit"):
        remote.put(path, b"1\n2\n3\n")
    mount = mount_of(proxied, start=False)
    current, mount.env = mount.env, mount.env | release
    mount.start().sh("cat *; mkdir -m 700 empty; echo s >.n.swp")
    arrived = threading.Event()
    proxy.inject(
        "commit", lambda request: (proxy.lose_reply(request), arrived.set(), time.sleep(5))[0]
    )
    mount.sh("echo in-flight >>log")
    assert arrived.wait(30)
    mount.sh("echo 4 >>log; rm gone; mv from to; sed -i s/1/A/ edit; echo n >new; chmod 600 new")
    mount.kill()
    proxy.heal()
    remote.put("edit", b"1\n2\nC\n")
    mount.env = current
    mount.start().sync()
    assert remote.files() == {
        "edit": b"A\n2\nC\n",
        "log": b"1\n2\n3\nin-flight\n4\n",
        "new": b"n\n",
        "to": b"1\n2\n3\n",
    }
    assert mount.sh("stat -c %a empty new; cat .n.swp").stdout == "700\n600\ns\n"
    mount.unmount()
    assert "upgrade brainfs" in brainfs(*mount.command(), env=current | release).stderr


def test_a_mount_that_only_appends_leaves_no_scratch_file(via, remote, server):
    mount = via()
    mount.sh("echo x >>log")
    mount.unmount()
    assert (remote.files(), server.scratch_files(remote)) == ({"log": b"x\n"}, [])


def test_sync_covers_files_whose_last_close_the_daemon_has_yet_to_hear_of(via, remote):
    mount, names = via(), [f"{number:03}" for number in range(400)]
    # A descriptor in a socket keeps its file open, and is dropped without waiting for the daemon.
    sender, holder = socket.socketpair()
    with sender, holder, contextlib.ExitStack() as stack:
        for group in (names[:200], names[200:]):
            files = [os.open(mount / name, os.O_WRONLY | os.O_CREAT) for name in group]
            socket.send_fds(sender, [b"x"], files)
            for file in files:
                os.close(file)
        client = stack.enter_context(Client(str(mount.path)))
        os.kill(mount.pid, signal.SIGSTOP)
        threading.Timer(0.3, os.kill, (mount.pid, signal.SIGCONT)).start()
        holder.close()
        client.ask(Sync(), wait=60)
    assert remote.paths() == names
