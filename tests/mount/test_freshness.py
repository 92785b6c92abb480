"""The stat cache, events, and the requests that they save."""

import contextlib
import os
import signal
import threading
import time
from pathlib import Path

from tests.support.mounts import tree, tree_or_none
from tests.support.servers import is_hidden, wait_for
from tests.support.web import problem

FOREVER = ("-o", "cache_ttl=3600")


def listening(mount):
    wait_for(lambda: mount.status()["events"])
    return mount


def seed(server, remote, folders=4, notes=30):
    """Written on the server's disk with an old mtime, as notes that have been there a while."""
    files = {
        f"d{i}/n{j:05}.md": b"note %d %d\n" % (i, j) for i in range(folders) for j in range(notes)
    }
    for path, data in files.items():
        file = server.root / "brains" / remote.name / path
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(data)
        os.utime(file, (1e9, 1e9))
    return files


def test_a_change_on_one_mount_shows_on_another_through_its_event(via):
    writer, reader = via(), listening(via(*FOREVER))
    for script in (
        "mkdir -p d/e; echo one > d/e/f; echo 1 > g",
        "echo two > d/e/f",
        "echo more >> d/e/f",
        "mv d moved",
        "rm g; mkdir g; echo 2 > g/h",
        "rm -r moved",
    ):
        assert not (reader / "g/h").exists() or "moved" in script
        writer.sh(f"{script}; sync .")
        wait_for(lambda: tree_or_none(reader.path) == tree(writer.path))
    assert os.listdir(reader.path) == ["g"]
    assert not (reader / "d/e/f").exists()


def test_a_folder_moved_on_the_server_moves_its_whole_subtree(via, remote):
    mount = listening(via(*FOREVER, **{"a/b/c/f": b"x"}))
    assert (mount / "a/b/c/f").read_bytes() == b"x"
    assert not (mount / "z/b/c/f").exists()
    remote.rename("a", "z")
    wait_for(lambda: not (mount / "a/b/c/f").exists())
    assert not (mount / "a").exists()
    assert (mount / "z/b/c/f").read_bytes() == b"x"


def test_an_open_file_keeps_its_version_when_it_is_replaced_or_deleted(via, remote):
    mount = listening(via(*FOREVER, f=b"aaaa"))
    with open(mount / "f", "rb", buffering=0) as file:
        assert file.read() == b"aaaa"
        remote.put("f", b"bbbb")
        wait_for(lambda: (mount / "f").read_bytes() == b"bbbb")
        assert os.pread(file.fileno(), 9, 0) == b"aaaa"
        remote.delete("f")
        wait_for(lambda: not (mount / "f").exists())
        assert os.pread(file.fileno(), 9, 0) == b"aaaa"


def test_a_silent_change_with_the_same_size_and_mtime_shows(via, remote, server):
    mount = via(f=b"aaaa")
    file = server.root / "brains" / remote.name / "f"
    os.utime(file, ns=(now := time.time_ns(), now))
    wait_for(lambda: abs(os.stat(mount / "f").st_mtime_ns - now) < 10**6)
    assert (mount / "f").read_bytes() == b"aaaa"
    file.write_bytes(b"bbbb")
    os.utime(file, ns=(now, now))
    wait_for(lambda: (mount / "f").read_bytes() == b"bbbb")


def test_a_slow_reply_never_overwrites_a_newer_event(via, remote, proxy):
    mount = listening(via(*FOREVER, **{"d/e": b"old"}))
    fetched, release = threading.Event(), threading.Event()

    def stall(request):
        reply = proxy.forward(request)
        fetched.set()
        release.wait(30)
        return reply

    assert tree(mount.path) == {"d/e": b"old"}
    proxy.inject("list", stall, times=1)
    remote.put("d/f", b"newer")
    assert fetched.wait(30)
    remote.put("d/f", b"much newer")
    time.sleep(0.3)
    wait_for(lambda: (mount / "d/f").stat().st_size == 10)
    proxy.inject("list", lambda _: problem(503))
    release.set()
    time.sleep(0.3)
    assert (mount / "d/f").stat().st_size == 10


def test_after_a_reconnect_everything_is_checked_again(via, remote, proxy):
    mount = listening(via(*FOREVER, f=b"old"))
    assert tree(mount.path) == {"f": b"old"}
    proxy.stop()
    remote.put("f", b"changed")
    remote.put("x/y/f", b"new")
    proxy.start()
    wait_for(lambda: tree(mount.path) == remote.files())


def test_missing_names_and_listings_are_cached_and_an_idle_mount_is_silent(via, proxy):
    mount = listening(via(*FOREVER, **{"d/f": b"x"}))
    wait_for(lambda: mount.status()["replica"]["ready_offline"])
    script = "ls -lR; ! stat nope d/nope d/nope/deeper; stat d/f"
    mount.sh(script)
    requests = len(proxy.requests)
    mount.sh(script)
    time.sleep(2.5)
    assert len(proxy.requests) == requests


def test_a_tree_walk_takes_few_listings_and_a_lone_cat_one_download(via, proxy, server, remote):
    files = seed(server, remote, folders=30)
    mount = listening(via(*FOREVER, "-o", "noprefetch"))
    proxy.requests.clear()
    assert len(mount.sh("find . -type f; ls -lR > /dev/null").stdout.split()) == len(files)
    assert proxy.count("list") <= 2
    mount.sh("cat d1/n00007.md; sleep 0.5")
    assert proxy.count("read") == 1


def test_the_cache_keeps_to_its_size_and_never_evicts_unsent_data(via, proxy, remote):
    files = {f"n{i}": bytes([i]) * 100_000 for i in range(20)} | {"large": bytes(900_000)}
    mount = via("-o", "cache_size=300K", **files)
    assert len(mount.sh("cat *").stdout) == sum(map(len, files.values()))

    def cache_fits():
        with contextlib.suppress(FileNotFoundError):  # It is being collected.
            return sum(map(len, tree(mount.state / "blobs").values())) <= 300 * 1024

    wait_for(cache_fits, 60)
    proxy.stop()
    for path, data in files.items():
        (mount / f"{path}-new").write_bytes(data)
    proxy.start()
    mount.sync()
    assert remote.files() == files | {f"{path}-new": data for path, data in files.items()}


def test_bulk_changes_go_in_batches_and_are_checked_by_listing(via, proxy, server, remote):
    seed(server, remote)
    proxy.events = "silent"  # How many listings events lead to depends on the server's pace.
    mount = via("-o", "noprefetch")
    mount.sh("ls -R > /dev/null")
    proxy.stop()
    mount.sh("rm -r d0 d1; mv d2 e; for i in $(seq 100); do echo $i > d3/new$i; done")
    proxy.requests.clear()
    proxy.start()
    mount.sync()
    assert len(remote.paths()) == 160
    # A slow server gets smaller batches, and what it took seconds to write is read back.
    assert sum(bool(request.changed) for request in proxy.requests if request.ops) <= 10
    read = (request.query["path"] for request in proxy.requests if request.kind == "read")
    assert not [path for path in read if not (is_hidden(path) or path.startswith("d3/new"))]
    assert proxy.count("list") < 50


def test_a_save_is_one_batch_with_a_reason_and_an_author(via, proxy):
    via().sh("echo x > f; sync f")
    (request,) = [request for request in proxy.requests if request.changed]
    assert b'"reason":"brainfs: write"' in request.body
    assert b'"author":"%b"' % os.popen("id -un").read().strip().encode() in request.body


def test_a_write_by_name_never_goes_into_a_file_that_was_deleted_elsewhere(via, remote):
    mount = listening(via(*FOREVER, f=b"old"))
    # Without the helper's unlink, the kernel keeps its entry for the name.
    remote.put("g", b"")
    children = Path(f"/proc/{mount.pid}/task/{mount.pid}/children")
    helper = int(wait_for(children.read_text))
    os.kill(helper, signal.SIGSTOP)
    try:
        with open(mount / "f", "rb") as reader:
            remote.delete("f")
            wait_for(lambda: os.fstat(reader.fileno()).st_nlink == 0)
            mount.sh("echo new > f; sync .")
    finally:
        os.kill(helper, signal.SIGCONT)
    assert remote.get("f") == b"new\n"
