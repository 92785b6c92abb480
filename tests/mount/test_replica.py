"""The whole brain on this machine: the background fetch, `brainfs fetch`, and going offline."""

import contextlib
import json
import os
import pty
import random
import subprocess
import threading
import time

import pytest

from tests.support import backends
from tests.support.mounts import brainfs, tree
from tests.support.proxy import Proxy
from tests.support.servers import BRAINFS, wait_for
from tests.support.web import problem

MIB = 1024 * 1024
LAZY = ("-o", "noprefetch")


@pytest.fixture
def server(ts):
    return ts


def notes(count, size=10, folders=3):
    return {f"d{n % folders}/n{n:04}.md": (b"%d\n" % n).rjust(size) for n in range(count)}


def seed(server, brain, files):
    """Written on the server's disk with an old mtime, as files that have been there a while."""
    for path, data in files.items():
        file = server.root / "brains" / brain.name / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
        os.utime(file, (1e9, 1e9))
    return files


def ready(mount, files=None):
    def is_ready():
        replica = mount.status()["replica"]
        return replica["ready_offline"] and files in (None, replica["files"])

    wait_for(is_ready, 60)
    return mount


def reads(proxy):
    return [request.query["path"] for request in proxy.requests if request.kind == "read"]


def on_disk(mount):
    with contextlib.suppress(FileNotFoundError):  # It is being collected.
        return sum(file.stat().st_size for file in (mount.state / "blobs").iterdir())
    return float("inf")


@contextlib.contextmanager
def counted(request, kind):
    """A backend behind a proxy, and a list of the sizes of the replies that pass."""
    sizes = []

    class Counting(Proxy):
        def forward(self, request):
            reply = super().forward(request)
            if reply and isinstance(reply.body, bytes):
                sizes.append(len(reply.body))
            return reply

    upstream = request.getfixturevalue(kind)
    with Counting(upstream.url) as proxy:
        if kind != "k2v_standin":
            yield backends.on_server(upstream, proxy.url), proxy, sizes
        else:
            backend = backends.on_k2v(upstream)
            backend.arguments = ["--url", proxy.url]
            yield backend, proxy, sizes


@pytest.mark.parametrize("kind", ["ts", "own_server", "k2v_standin"])
def test_after_fetch_every_file_reads_without_the_server(request, kind, mount_of):
    files = notes(12) | {"a/b/c/é #?.bin": os.urandom(2 * MIB), "empty": b""}
    with counted(request, kind) as (backend, proxy, _):
        for path, data in files.items():
            backend.brain.put(path, data)
        mount = mount_of(backend)
        result = mount.run("fetch")
        assert (result.stdout, result.stderr) == ("on this machine: 14 files, 2.1 MB\n", "")
        assert "14 files, 2.1 MB: ready to go offline" in mount.run("status").stdout
        proxy.stop()
        assert tree(mount.path) == files
        assert tree(mount.remount().path) == files
        assert mount.run("fetch").returncode == 0


def test_it_fetches_unasked_notes_first_and_each_file_once(via, proxy, server, remote):
    others = {"a-large": bytes(2 * MIB), "b.png": bytes(100_000)}
    indexes = {".search.db": b"x", ".search.db-wal": b"x", "search.sqlite": b"x"}
    wanted = notes(300) | others | {"d0/search.sqlite": b"x"}
    seed(server, remote, wanted | indexes)
    mount = ready(via(), len(wanted))
    assert sorted(reads(proxy)) == sorted(wanted)
    assert reads(proxy)[-1] == "a-large"
    assert reads(proxy).index("b.png") > 32
    assert tree(ready(mount.remount()).path) == wanted
    assert sorted(reads(proxy)) == sorted(wanted)


def test_a_restart_goes_on_where_the_fetch_stopped(via, proxy, server, remote):
    files = seed(server, remote, notes(90))
    proxy.inject(lambda r: r.kind == "read" and "d2/" in r.query["path"], lambda _: problem(500))
    mount = via()
    wait_for(lambda: mount.status()["replica"]["files_here"] == 60)
    result = mount.run("fetch")
    assert result.returncode == 1
    assert "cannot fetch d2/n0002.md and 29 more: the server answered 500" in result.stderr
    assert "60 of 90 files" in mount.run("status").stdout
    mount.unmount()
    proxy.heal()
    proxy.requests.clear()
    assert tree(ready(mount.start()).path) == files
    assert sorted(reads(proxy)) == sorted(path for path in files if "d2/" in path)


@pytest.mark.parametrize("kind", ["ts", "own_server"])
def test_changes_arrive_unasked_also_those_made_during_an_outage(request, kind, mount_of):
    with counted(request, kind) as (backend, proxy, _):
        brain = backend.brain
        brain.put("old", b"1")
        mount = ready(mount_of(backend), 1)
        brain.put("new/deep/f", b"2")
        ready(mount, 2)
        proxy.stop()
        brain.put("old", b"changed")
        brain.put("newer", b"3")
        proxy.start()
        wait_for(lambda: mount.status()["replica"]["bytes_here"] == 9, 60)
        proxy.stop()
        assert tree(mount.path) == brain.files()


def test_a_file_that_changes_all_the_time_is_not_fetched_for_each_change(via, proxy, remote):
    mount = ready(via(log=b""), 1)
    for _ in range(40):
        remote.append("log", b"line\n")
        time.sleep(0.05)
    assert len(reads(proxy)) < 20
    wait_for(lambda: mount.status()["replica"]["bytes_here"] == 200, 60)


def test_a_program_does_not_wait_behind_the_background(via, proxy, server, remote):
    files = seed(server, remote, notes(600))
    release = threading.Event()
    last = max(files)

    def stall(request):
        release.wait(60)
        return proxy.forward(request)

    proxy.inject(lambda r: r.kind == "read" and r.query["path"] not in (last, "d0/n0003.md"), stall)
    mount = via()
    wait_for(lambda: reads(proxy))
    try:
        assert (mount / last).read_bytes() == files[last]
        assert (mount / "d0/n0003.md").read_bytes() == files["d0/n0003.md"]
    finally:
        release.set()
    assert tree(ready(mount).path) == files


def test_it_keeps_the_pause_that_a_busy_server_asks_for(via, proxy, server, remote):
    files = seed(server, remote, notes(20))
    times = []

    def busy(_):
        times.append(time.monotonic())
        return problem(429, **{"retry-after": "1"})

    def forward(request):
        times.append(time.monotonic())
        return proxy.forward(request)

    proxy.inject("read", busy, times=len(files))
    proxy.inject("read", forward)
    assert tree(ready(via()).path) == files
    assert len(times) == 2 * len(files)
    assert times[len(files)] - times[0] >= 1


def test_a_brain_larger_than_the_cache_does_not_thrash(via, proxy, server, remote):
    files = seed(server, remote, notes(150, 8192))
    mount = via("-o", "cache_size=400K")
    wait_for(lambda: mount.status()["replica"]["files_here"] == 50)
    time.sleep(0.5)
    assert len(reads(proxy)) == 50
    for path in random.Random(1).sample(sorted(files), len(files)):
        assert (mount / path).read_bytes() == files[path]
    assert len(reads(proxy)) <= 50 + 3 * len(files)
    assert "larger than cache_size" in mount.run("status").stdout
    result = mount.run("fetch")
    assert result.returncode == 1
    assert "cannot fit: it takes 2M, and cache_size is 0.3906M" in result.stderr
    assert brainfs("fetch", mount / "d1").returncode == 0
    proxy.stop()
    assert tree(mount / "d1") == {p[3:]: data for p, data in files.items() if "d1/" in p}


def test_fetch_makes_room_for_large_files_and_keeps_them_all(via, proxy, server, remote):
    large = {f"big/{number}": os.urandom(MIB + 1) for number in range(3)}
    seed(server, remote, notes(8, MIB // 2) | large)
    mount = via("-o", "cache_size=4M")
    wait_for(lambda: mount.status()["replica"]["files_here"] == 8)
    assert brainfs("fetch", mount / "big").returncode == 0
    proxy.stop()
    assert {path: (mount / path).read_bytes() for path in large} == large


def test_noprefetch_fetches_only_what_is_opened_or_asked_for(via, proxy, server, remote):
    files = seed(server, remote, notes(30) | {".search.db": b"x"})
    mount = via(*LAZY)
    mount.sh("ls -R > /dev/null; cat d0/n000[0369].md; sleep 0.5")
    assert len(reads(proxy)) == 4
    assert not mount.status()["replica"]["ready_offline"]
    mount.sh(f"cd d1; {' '.join(map(str, BRAINFS))} fetch")
    assert set(reads(proxy)[4:]) == {path for path in files if "d1/" in path}
    assert brainfs("fetch", mount / ".search.db").returncode == 0
    assert reads(proxy)[14:] == [".search.db"]
    assert "there is no nope in the brain" in brainfs("fetch", mount / "nope").stderr
    proxy.stop()
    result = mount.run("fetch")
    assert result.returncode == 1
    assert "check that the server is running" in result.stderr


def test_fetch_draws_a_progress_bar_on_a_terminal(via):
    mount = via(*LAZY, f=b"x")
    ours, theirs = pty.openpty()
    with open(ours, "rb", 0) as screen, open(theirs, "wb") as terminal:
        subprocess.run([*BRAINFS, "fetch", mount.path], env=mount.env, stderr=terminal, check=True)
        assert b"fetching [........................] 0 of 1 file" in screen.read(4096)
    assert json.loads(mount.run("status", "--json").stdout)["replica"]["ready_offline"]


def test_an_expired_path_costs_one_round_trip_at_any_depth(via, proxy, server, remote):
    seed(server, remote, notes(900) | {"a/b/c/d/e/f.md": b"deep"})
    mount = ready(via())
    time.sleep(1.2)
    arrivals = []

    def delay(request):
        arrivals.append(time.monotonic())
        time.sleep(1.5)
        return proxy.forward(request)

    proxy.inject(lambda request: request.kind != "events", delay)
    assert os.stat(mount / "a/b/c/d/e/f.md").st_size == 4
    assert max(arrivals) - min(arrivals) < 1.5


def test_reading_at_random_does_not_list_folder_by_folder(via, proxy, server, remote):
    files = seed(server, remote, notes(500, folders=100))
    mount = ready(via("-o", "cache_ttl=3600"))
    remote.rename("d0", "moved")  # After that, the mount trusts none of its listings.
    wait_for(lambda: (mount / "moved").exists())
    ready(mount)
    proxy.requests.clear()
    for path in random.Random(1).sample([p for p in sorted(files) if "d0/" not in p], 300):
        assert (mount / path).read_bytes() == files[path]
    assert proxy.count("list") < 50


def test_heartbeats_renew_the_stat_cache_and_their_end_lets_it_expire(request, mount_of):
    with counted(request, "own_server") as (backend, proxy, _):
        backend.brain.put("a/b/f", b"one")
        mount = ready(mount_of(backend), 1)
        time.sleep(1.5)

        def is_silent():  # On a loaded machine, a heartbeat can be late.
            time.sleep(1.2)
            proxy.requests.clear()
            return tree(mount.path) == {"a/b/f": b"one"} and not proxy.requests

        wait_for(is_silent, 30)
        proxy.events = "silent"
        backend.brain.put("a/b/f", b"two")
        time.sleep(1.3)
        assert (mount / "a/b/f").read_bytes() == b"two"


def test_a_commit_that_is_answered_before_its_event_is_not_listed(request, mount_of):
    with counted(request, "own_server") as (backend, proxy, _):
        backend.brain.put("f", b"")
        mount = ready(mount_of(backend), 1)
        proxy.events = "silent"

        def ends_with_the_commit():  # On a loaded machine, another listing can be under way.
            text = os.urandom(8)
            with open(mount / "f", "wb", buffering=0) as file:
                file.write(text)
                os.fsync(file)
            time.sleep(0.3)
            assert backend.brain.get("f") == text
            return proxy.requests[-1].method != "GET"

        wait_for(ends_with_the_commit, 20)


def test_on_garage_a_note_is_read_after_a_pause_without_a_request(request, mount_of):
    with counted(request, "k2v_standin") as (backend, proxy, _):
        backend.brain.put("a/b/f", b"one")
        mount = ready(mount_of(backend), 1)

        def only_polls():  # On a loaded machine, a poll can be late.
            time.sleep(1.2)
            proxy.requests.clear()
            assert (mount / "a/b/f").read_bytes() == b"one"
            return all("poll_range" in request.target for request in proxy.requests)

        wait_for(only_polls, 30)


@pytest.mark.parametrize("kind", ["own_server", "k2v_standin"])
def test_following_a_log_fetches_only_its_new_end(request, kind, mount_of):
    with counted(request, kind) as (backend, _, sizes):
        text = os.urandom(MIB // 2).hex().encode() + b"\n"
        backend.brain.put("log", text)
        mount = ready(mount_of(backend), 1)
        assert sum(sizes) > len(text)
        sizes.clear()
        for number in range(5):
            backend.brain.append("log", line := b"line %d\n" % number)
            text += line
            wait_for(lambda: mount.sh("tail -n 1 log").stdout == line.decode())
        assert (mount / "log").read_bytes() == text
        assert sum(sizes) < 64 * 1024
        backend.brain.put("log", text := b"rewritten " + text[:100_000] * 11)
        wait_for(lambda: (mount / "log").read_bytes() == text)


def test_a_local_brain_keeps_no_second_copy_yet_an_open_file_keeps_its_version(tmp_path, mount_of):
    backend = backends.on_disk(tmp_path / "home")
    files = notes(100, 4000) | {"large": os.urandom(3 * MIB)}
    for path, data in files.items():
        backend.brain.put(path, data)
    mount = ready(mount_of(backend), len(files))
    assert mount.run("fetch").returncode == 0
    mount.sh("cat d*/* > /dev/null")
    assert on_disk(mount) == 0
    mount.sh("cmp large $B/large", B=backend.brain.folder)
    wait_for(lambda: on_disk(mount) == 0, 30)
    with open(mount / "d0/n0000.md", "rb", buffering=0) as file:
        (backend.brain.folder / "d0/n0000.md").write_bytes(b"in place")
        wait_for(lambda: (mount / "d0/n0000.md").read_bytes() == b"in place")
        assert file.read() == files["d0/n0000.md"]
