"""Release cfe0663 takes no turns and journals what it sets aside. Neither may cost a word."""

import contextlib
import sqlite3
import threading

import pytest

from tests.mount.test_conflicts import shorten
from tests.mount.test_races import TEXT
from tests.mount.test_swaps import LONG, before, fills, settled, tear
from tests.support import backends
from tests.support.relay import Relay
from tests.support.servers import KINDS, wait_for
from tests.support.web import HANG_UP


@pytest.fixture(params=["quirky", *(kind for kind in KINDS if kind in ("ts", "go"))])
def server(request):
    return request.getfixturevalue(request.param)


def old_mount(mount_of, backend, release):
    """It runs the release until `upgrade`."""
    mount = mount_of(backend, start=False)
    mount.new_env, mount.env = mount.env, mount.env | release
    return mount.start()


def upgrade(mount):
    mount.kill()
    mount.env = mount.new_env


def journal_has(mount, text):
    with contextlib.closing(sqlite3.connect(mount.state / "journal.db")) as journal:
        rows = journal.execute("SELECT record FROM followups UNION SELECT record FROM meta")
        return any(text.encode() in bytes(row) for (row,) in rows)


def in_window(method, data, path="f.md"):
    return lambda proxy, remote: before(
        proxy, "commit", lambda: getattr(remote, method)(path, data)
    )


def in_gap(method, data, path="f.md"):
    return lambda proxy, remote: before(proxy, fills, lambda: getattr(remote, method)(path, data))


def stops_half_way(proxy, remote):
    proxy.inject(fills, lambda _: remote.append("f.md", b"4\n") and HANG_UP, times=1)


def cut_short(proxy, remote):
    tear(proxy, remote, "f.md", lambda: remote.append("f.md", b"theirs\n"))


OURS = b"A\n2\n3\n"
# What the journal is to hold, what leads to that, and the outcome.
STATES = {
    "batch": ('"aside":', in_window("append", b"4\n"), {"f.md": OURS + b"4\n"}),
    "unread": ('"unread"', in_window("put", b"1\n2\nC\n"), {"f.md": b"A\n2\nC\n"}),
    "merge": ('"merge"', in_window("put", b"1\n2\nC\n"), {"f.md": b"A\n2\nC\n"}),
    "yield": ('"yield"', in_window("put", b"B\n2\n3\n"), {"f.md": b"B\n2\n3\n", "f~.md": OURS}),
}
# These arise only where a save is a rename and an append.
SWAPS = {
    "half a swap": ('"finished":false', stops_half_way, {"f.md": OURS + b"4\n"}),
    "restore": ('"restore"', stops_half_way, {"f.md": OURS + b"4\n"}),
    "unchecked": ("UncheckedAppend", in_gap("append", b"4\n"), {"f.md": OURS + b"4\n"}),
    "unstack": ('"unstack"', in_gap("append", b"4\n"), {"f.md": OURS + b"4\n"}),
    "strip": ('"strip"', in_gap("put", b"x\n", "f.c"), {"f.c": OURS, "f~.c": b"x\n"}),
    "complete": ('"complete"', cut_short, {"f.md": b"A" + (TEXT + LONG)[1:] + b"theirs\n"}),
}


@pytest.mark.parametrize("moment", ["at once", "in its next commit"])
@pytest.mark.parametrize("state", STATES | SWAPS)
def test_what_the_release_had_in_flight_is_finished(
    server, proxied, proxy, remote, mount_of, release_cfe0663, state, moment
):
    if state in SWAPS and server.kind == "ts":
        pytest.skip("its batch replaces a file in one step")
    marker, prepare, right = (STATES | SWAPS)[state]
    path, stopped = next(iter(right)), threading.Event()
    remote.put(path, TEXT + LONG if state == "complete" else TEXT)
    mount = old_mount(mount_of, proxied, release_cfe0663)

    def is_the_moment(request):
        is_next = moment == "at once" or request.is_a("commit")
        return stopped.is_set() or (is_next and journal_has(mount, marker))

    def stop(request):
        if not stopped.is_set() and moment != "at once":
            proxy.forward(request)
        stopped.set()
        return HANG_UP

    prepare(proxy, remote)
    proxy.inject(is_the_moment, stop)
    mount.sh(f"sed -i 1s/1/A/ {path}")
    if moment != "at once" and state in ("unread", "half a swap", "unchecked"):
        marker = "Rescue"  # No commit is sent before these have been looked at.
    assert stopped.wait(30)
    upgrade(mount)
    assert journal_has(mount, marker)
    proxy.heal()
    assert settled(mount.start(), remote, server) == right
    assert mount.status()["damaged_journals"] == []


@pytest.mark.parametrize("is_first", [False, True], ids=["release second", "release first"])
def test_a_line_survives_when_both_releases_overwrite_a_note_at_once(
    server, proxied, proxy, remote, mount_of, release_cfe0663, is_first
):
    """The first overwrites an agent's line, and the second, which has that line, the first."""
    remote.put("f.md", TEXT)
    mounts = [mount_of(proxied), old_mount(mount_of, proxied, release_cfe0663)]
    first, second = mounts[::-1] if is_first else mounts
    for mount in mounts:
        mount.sh("cat f.md; echo >x; sync x; rm x")
        mount.sync()
    checked, overwritten, done = threading.Event(), threading.Event(), threading.Event()

    def first_commit(request):
        remote.append("f.md", b"agent\n")
        wait_for(lambda: b"agent" in (second / "f.md").read_bytes())
        proxy.inject("commit", second_commit, times=1)
        second.sh("sed -i 2iB f.md")
        assert checked.wait(30)
        reply = proxy.forward(request)
        overwritten.set()
        return reply

    def second_commit(request):
        checked.set()
        assert overwritten.wait(30)
        reply = proxy.forward(request)
        done.set()
        return reply

    proxy.inject("commit", first_commit, times=1)
    first.sh("sed -i 1iA f.md")
    assert done.wait(60)
    for mount in mounts * 3:
        mount.sync()
    files = shorten(remote.files())
    assert b"agent" in files["f.md"].split()
    assert {*b"".join(files.values()).split()} == {b"1", b"2", b"3", b"A", b"B", b"agent"}


def test_both_releases_and_an_agent_add_to_one_note(server, mount_of, release_cfe0663):
    with Relay(server.url, 0.02) as relay:
        backend = backends.on_server(server, relay.url)
        backend.brain.put("M.md", b"# M\n")
        mounts = [mount_of(backend), old_mount(mount_of, backend, release_cfe0663)]
        lines, done = [], threading.Event()

        def append():
            while not done.wait(0.1):
                lines.append(f"agent{len(lines)}")
                backend.brain.append("M.md", f"{lines[-1]}\n".encode())

        (thread := threading.Thread(target=append)).start()
        try:
            mounts[0].sh(
                """add() { for i in $(seq 25); do
                    until sed -i "1a $1$i" M.md; do :; done; sleep 0.$((RANDOM % 2))$((RANDOM % 10))
                done; }
                add a & (cd "$B"; add b); wait $!""",
                B=mounts[1].path,
            )
        finally:
            done.set()
            thread.join()
        for mount in mounts * 3:
            mount.sync()
        found = set(b"".join(backend.brain.files().values()).decode().splitlines())
    assert found == {"# M", *lines, *(f"{side}{i}" for side in "ab" for i in range(1, 26))}
