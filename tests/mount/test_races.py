"""Writes that land between a mount's check and its commit."""

import threading
import time

import pytest

from brainfs.stores.paths import ASIDE_FOLDER
from tests.mount.test_conflicts import shorten
from tests.support import backends
from tests.support.mounts import tree, tree_or_none
from tests.support.proxy import Proxy
from tests.support.relay import Relay
from tests.support.servers import KINDS, wait_for
from tests.support.web import HANG_UP

TEXT = b"1\n2\n3\n"
# Our script, what the agent does just before our commit arrives, and the outcome.
CASES = {
    "edit and their edit": (
        "sed -i s/1/A/ f.md",
        ("put", "f.md", b"1\n2\nC\n"),
        {"f.md": b"A\n2\nC\n"},
    ),
    "edit and their append": ("sed -i 1d f.md", ("append", "f.md", b"4\n"), {"f.md": b"2\n3\n4\n"}),
    "edits overlap": (
        "sed -i s/2/A/ f.md",
        ("put", "f.md", b"1\nB\n3\n"),
        {"f.md": b"1\nB\n3\n", "f~.md": b"1\nA\n3\n"},
    ),
    "delete and their edit": ("rm f.md", ("put", "f.md", b"1\n2\nC\n"), {"f.md": b"1\n2\nC\n"}),
    "create and their create": (
        "echo a > g",
        ("put", "g", b"b\n"),
        {"f.md": TEXT, "g": b"b\n", "g~": b"a\n"},
    ),
    "rename and their edit": ("mv f.md g", ("put", "f.md", b"x"), {"g": b"x"}),
    "rename and their create": ("mv f.md g.md", ("put", "g.md", b"x\n"), {"g.md": TEXT + b"x\n"}),
}


@pytest.mark.parametrize("fault", ["none", "reply lost", "kill"])
@pytest.mark.parametrize("case", CASES)
def test_a_write_in_the_window_survives(via, remote, proxy, server, case, fault):
    ours, (method, *arguments), expected = CASES[case]
    if server.kind == "go" and not case.startswith(("delete", "rename and their edit")):
        pytest.skip("this server leaves the window open, which another test covers")
    mount = via(**{"f.md": TEXT})
    arrived, killed = threading.Event(), threading.Event()

    def race(request):
        getattr(remote, method)(*arguments)
        reply = proxy.forward(request)
        arrived.set()
        if fault == "kill":
            killed.wait(60)
        return reply if fault == "none" else HANG_UP

    proxy.inject("commit", race, times=1)
    mount.sh(ours)
    assert arrived.wait(30)
    if fault == "kill":
        mount.kill()
        killed.set()
        mount.start()
    mount.sync()
    assert shorten(remote.files()) == expected
    # Where a rename sets nothing aside, one that a kill has interrupted leaves a notice.
    notices = [f"{ASIDE_FOLDER}/_notices"] if (server.kind, fault) == ("go", "kill") else []
    assert server.scratch_files(remote) in ([], notices)
    wait_for(lambda: tree(mount.path) == remote.files())


def test_the_servers_search_follows_saves_and_deletes(via, remote, server):
    if server.kind.startswith("serve"):
        pytest.skip("it sets nothing aside")
    files = {"wiki/a.md": b"aardvark\n", "wiki/b.md": b"buffalo\n"}
    mount = via(**files)

    def hits(word):
        reply = remote.http.post("/search", json={"query": word, "mode": "bm25"})
        return [chunk["path"] for chunk in reply.raise_for_status().json()["chunks"] or []]

    assert hits("buffalo") == ["wiki/b.md"]
    mount.sh("sed -i s/aardvark/cheetah/ wiki/a.md; rm wiki/b.md")
    mount.sync()
    wait_for(lambda: list(map(hits, ("aardvark", "buffalo", "cheetah"))) == [[], [], ["wiki/a.md"]])


def test_rewrites_over_a_slow_link_lose_none_of_an_agents_appends(server, mount_of):
    if server.kind == "go":
        pytest.skip("this server leaves the window open, which another test covers")
    with Relay(server.url, 0.06) as relay:
        backend = backends.on_server(server, relay.url)
        backend.brain.put("log", b"t0\n")
        mount, lines, done = mount_of(backend), [], threading.Event()

        def append():
            while not done.wait(1 / 6):
                lines.append(b"agent %d" % len(lines))
                backend.brain.append("log", lines[-1] + b"\n")

        (thread := threading.Thread(target=append)).start()
        try:
            mount.sh("for i in $(seq 20); do sed -i 1s/.*/t$i/ log; sync log; done")
        finally:
            done.set()
            thread.join()
        mount.sync()
    (stored,) = backend.brain.files().values()
    assert sorted(stored.splitlines()) == sorted([b"t20", *lines])
    assert stored.startswith(b"t20\n")


def test_two_mounts_add_to_one_note_by_rewriting_it(backend, mount, mount_of, brain):
    brain.put("M.md", b"# M\n")
    other = mount_of(backend)
    wait_for((mount / "M.md").exists)
    mount.sh(
        """add() { for i in $(seq 20); do
            { cat M.md; echo "- $1$i"; } >M.$1; mv M.$1 M.md; sleep 0.0$((RANDOM % 10))
        done; }
        add a & (cd "$B"; add b); wait $!""",
        B=other.path,
    )
    expected = sorted(["# M", *(f"- {side}{i}" for side in "ab" for i in range(1, 21))])
    for one in (mount, other, mount, other):
        one.sync()
    wait_for(lambda: sorted(brain.get("M.md").decode().splitlines()) == expected)
    assert brain.paths() == ["M.md"]
    wait_for(lambda: tree_or_none(mount.path) == tree_or_none(other.path) == brain.files())


def test_appends_beside_an_agents_appends_all_survive(via, remote):
    mount, lines, done = via(log=b""), [], threading.Event()

    def append():
        while not done.is_set():
            lines.append(b"agent %d" % len(lines))
            remote.append("log", lines[-1] + b"\n")

    (thread := threading.Thread(target=append)).start()
    try:
        mount.sh("for i in $(seq 30); do echo $i >>log; sync log; done")
    finally:
        done.set()
        thread.join()
    assert sorted(remote.get("log").splitlines()) == sorted(
        lines + [b"%d" % i for i in range(1, 31)]
    )


@pytest.fixture
def unguarded(request, mount_of):
    """A server whose batch cannot set a file aside, a proxy to it and a brain with one note."""
    server = request.getfixturevalue(request.param)
    with Proxy(server.url) as proxy:
        backend = backends.on_server(server, proxy.url)
        backend.brain.put("f.md", TEXT)
        yield server, proxy, backend


UNGUARDED = pytest.mark.parametrize(
    "unguarded", ["quirky", *(["go"] if KINDS.count("go") else [])], indirect=True
)


@UNGUARDED
@pytest.mark.parametrize("theirs", ["sed -i s/3/C/ f.md", "echo 4 >> f.md"])
def test_without_a_guard_an_overwritten_mount_merges_again(unguarded, mount_of, theirs):
    _, proxy, backend = unguarded
    mount, other = mount_of(backend), mount_of(backend)
    wait_for(lambda: mount.status()["events"])

    def race(request):
        other.sh(f"{theirs}; sync f.md")
        time.sleep(0.5)
        return proxy.forward(request)

    proxy.inject("commit", race, times=1)
    mount.sh("sed -i s/1/A/ f.md; sync f.md")
    expected = b"A\n2\nC\n" if "sed" in theirs else b"A\n2\n3\n4\n"
    wait_for(lambda: backend.brain.files() == {"f.md": expected})


@UNGUARDED
def test_without_a_guard_a_possible_overwrite_is_reported(unguarded, mount_of):
    server, proxy, backend = unguarded
    mount = mount_of(backend)
    wait_for(lambda: mount.status()["events"])
    mount.sh("sed -i s/2/B/ f.md; echo 4 >> f.md")
    mount.sync()
    assert (mount.status()["possible_overwrites"], server.scratch_files(backend.brain)) == ([], [])

    def race(request):
        backend.brain.append("f.md", b"theirs\n")
        return proxy.forward(request)

    proxy.inject("commit", race, times=1)
    mount.sh("sed -i s/1/A/ f.md; sync f.md")
    mount.sync()
    assert [item["path"] for item in mount.remount().status()["possible_overwrites"]] == ["f.md"]
    assert "f.md: a write made just before" in mount.run("status").stdout


@UNGUARDED
def test_without_a_guard_a_mounts_own_moves_and_deletes_are_no_races(unguarded, mount_of):
    _, _, backend = unguarded
    mount = mount_of(backend)
    wait_for(lambda: mount.status()["events"])
    mount.sh("echo a >t; sync t; mv t g; sync g; echo b >u; sync u; rm u; sync .")
    mount.sync()
    assert mount.status()["possible_overwrites"] == []


@UNGUARDED
@pytest.mark.parametrize("removal", ["rm lock", "mv lock f.md", 'rm "$OTHER/lock"'])
def test_without_a_guard_a_race_on_a_new_file_revives_no_earlier_one(unguarded, mount_of, removal):
    _, proxy, backend = unguarded
    mount, other = mount_of(backend), mount_of(backend)
    mount.sh("echo old >lock")
    mount.sync()
    wait_for(lambda: (other / "lock").exists() and other.status()["events"])
    mount.sh(removal, OTHER=other.path)
    for one in (mount, other):
        one.sync()
    wait_for(lambda: not (other / "lock").exists())
    before = backend.brain.files()

    def race(request):
        backend.brain.put("lock", b"the agent's\n")
        return proxy.forward(request)

    proxy.inject("commit", race, times=1)
    other.sh("echo new >lock")
    for one in (other, mount, mount):
        one.sync()
    assert [item["path"] for item in other.status()["possible_overwrites"]] == ["lock"]
    assert backend.brain.files() == before | {"lock": b"new\n"}
