"""Writes that land between a mount's check and its commit."""

import json
import os
import threading

import pytest

from tests.mount.test_conflicts import shorten
from tests.server.test_last_release import old_server
from tests.support import backends
from tests.support.mounts import tree, tree_or_none
from tests.support.relay import Relay
from tests.support.servers import wait_for
from tests.support.web import HANG_UP

TEXT = b"1\n2\n3\n"
IN_2020 = 1_590_000_000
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
    assert server.scratch_files(remote) == []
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


@pytest.mark.parametrize("fault", ["none", "reply lost"])
def test_a_write_in_the_window_of_a_large_copy_survives(via, remote, proxy, server, fault):
    mount = via()
    mount.sh("echo >first; sync first")

    def race(request):
        remote.put("d/7.md", b"theirs\n")
        remote.put("d/8.json", b"[]")
        reply = proxy.forward(request)
        return reply if fault == "none" else HANG_UP

    proxy.stop()
    mount.sh("mkdir d; for i in $(seq 20); do echo $i >d/$i.md; done; echo {} >d/8.json")
    proxy.inject("commit", race, times=1)
    proxy.start()
    mount.sync()
    files = shorten(remote.files("d"))
    assert sorted(files.pop("d/7.md").splitlines()) == [b"7", b"theirs"]
    assert {files.pop("d/8.json"), files.pop("d/8~.json")} == {b"[]", b"{}\n"}
    assert files == {f"d/{i}.md": b"%d\n" % i for i in range(1, 21) if i != 7}
    assert server.scratch_files(remote) == []
    wait_for(lambda: tree_or_none(mount.path) == remote.files())


def test_a_move_keeps_the_date(via, remote, server, proxied, mount_of):
    for path in ("n.md", *(f"d/{i}.md" for i in range(20))):
        remote.put(path, TEXT)
        os.utime(server.root / "brains" / remote.name / path, (IN_2020, IN_2020))
    mount = via()
    mount.sh("mv n.md m.md; sync .; mv d e")
    mount.sync()
    assert (len(remote.paths()), server.scratch_files(remote)) == (21, [])
    for root in (server.root / "brains" / remote.name, mount.path, mount_of(proxied).path):
        assert {(root / path).stat().st_mtime for path in remote.paths()} == {IN_2020}


def test_an_agent_hears_of_a_delete_as_a_delete(via, remote, server):
    if server.kind == "go":
        pytest.skip("its batch would lose a write, so it announces a rename")
    mount = via(**{"n.md": TEXT})
    with remote.http.stream("GET", "/events") as stream:
        lines = stream.iter_lines()
        next(lines)
        mount.sh("rm n.md; sync .")
        about = next(line for line in lines if '"n.md"' in line)
    event = json.loads(about.removeprefix("data:"))
    assert (event["kind"], event["path"]) == ("deleted", "n.md")


def test_two_mounts_lose_nothing_on_a_server_that_hides_the_scratch_names(
    tmp_path, release, mount_of
):
    with old_server(tmp_path / "old", release) as server, Relay(server.url, 0.02) as relay:
        backend = backends.on_server(server, relay.url)
        backend.brain.put("M.md", b"# M\n")
        mounts = [mount_of(backend), mount_of(backend)]
        mounts[0].sh(
            """add() { for i in $(seq 15); do
                sed -i "1a $1$i" M.md; sleep 0.$((RANDOM % 3))$((RANDOM % 10))
            done; }
            add a & (cd "$B"; add b); wait $!""",
            B=mounts[1].path,
        )
        for mount in mounts * 3:
            mount.sync()
        expected = sorted(["# M", *(f"{side}{i}" for side in "ab" for i in range(1, 16))])
        assert sorted(backend.brain.get("M.md").decode().splitlines()) == expected
        assert backend.brain.paths() == ["M.md"]
        assert [sorted(os.listdir(mount.path)) for mount in mounts] == [["M.md"]] * 2
