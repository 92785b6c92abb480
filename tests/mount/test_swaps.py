"""On a server whose batch cannot set a file aside, a save is a rename and an append."""

import os
import sqlite3
import threading
import time

import pytest

from tests.mount.test_conflicts import shorten
from tests.mount.test_races import CASES, TEXT
from tests.support import backends
from tests.support.mounts import tree_or_none
from tests.support.proxy import Proxy
from tests.support.servers import KINDS, wait_for
from tests.support.web import HANG_UP, problem


@pytest.fixture(params=["quirky", *(kind for kind in KINDS if kind == "go")])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def mount(via):
    mount = via(**{"f.md": TEXT})
    wait_for(lambda: mount.status()["events"])
    return mount


def before(proxy, matches, act):
    def race(request):
        act()
        return proxy.forward(request)

    proxy.inject(matches, race, times=1)


def fills(request):
    """Whether it is the second request of a swap."""
    return request.kind == "append" and bool(request.changed)


def settled(mount, remote, server):
    mount.sync()
    assert server.scratch_files(remote) == []
    wait_for(lambda: tree_or_none(mount.path) == remote.files())
    return shorten(remote.files())


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_write_before_the_swap_survives(mount, remote, proxy, server, case, cut):
    ours, (method, *arguments), expected = CASES[case]

    def race(request):
        getattr(remote, method)(*arguments)
        reply = proxy.forward(request)
        return HANG_UP if cut else reply

    proxy.inject("commit", race, times=1)
    mount.sh(ours)
    assert settled(mount, remote, server) == expected


IN_THE_GAP = {
    "an append": ("f.md", "append", b"4\n", {"f.md": b"A\n2\n3\n4\n"}),
    "a rewrite": ("f.md", "put", b"1\n2\n3\n4\n", {"f.md": b"A\n2\n3\n4\n"}),
    "the old text": ("f.md", "put", TEXT, {"f.md": b"A\n2\n3\n"}),
    "the same edit": ("f.md", "put", b"A\n2\n3\n", {"f.md": b"A\n2\n3\n"}),
    "some old lines": ("f.md", "put", b"2\nx\n", {"f.md": b"A\n2\n3\n", "f~.md": b"2\nx\n"}),
    "no note": ("f.c", "put", b"x\n", {"f.md": TEXT, "f.c": b"A\n2\n3\n", "f~.c": b"x\n"}),
}


@pytest.mark.parametrize("case", IN_THE_GAP)
def test_a_write_between_the_two_requests_survives(mount, remote, proxy, server, case):
    path, method, data, expected = IN_THE_GAP[case]
    remote.put(path, TEXT)
    wait_for((mount / path).exists)
    before(proxy, fills, lambda: getattr(remote, method)(path, data))
    mount.sh(f"sed -i s/1/A/ {path}")
    assert settled(mount, remote, server) == expected


def test_a_line_that_is_put_in_front_later_stays_there(mount, remote, server):
    mount.sh("sed -i s/1/A/ f.md; sync f.md; sed -i 1i0 f.md")
    assert settled(mount, remote, server) == {"f.md": b"0\nA\n2\n3\n"}


@pytest.mark.parametrize("fault", ["cut", "kill", "refusal"])
@pytest.mark.parametrize("edit", ["s/1/A/", "1d"])
def test_a_swap_that_stops_half_way_is_finished(mount, remote, proxy, server, fault, edit):
    killed = threading.Event()

    def fail(_):
        remote.append("f.md", b"4\n")
        if fault == "kill":
            mount.kill()
            killed.set()
        return problem(409) if fault == "refusal" else HANG_UP

    proxy.inject(fills, fail, times=2 if fault == "refusal" else 1)
    mount.sh(f"sed -i {edit} f.md")
    if fault == "kill":
        assert killed.wait(60)
        mount.start()
    lines = settled(mount, remote, server).pop("f.md").splitlines()
    assert remote.paths() == ["f.md"]
    assert lines == [b"A", b"2", b"3"][edit == "1d" :] + [b"4"] * (2 if fault == "refusal" else 1)


LONG = b"".join(b"line %d\n" % number for number in range(1100))


def tear(proxy, remote, path, then, fault=HANG_UP):
    """The server stops at the last page end of the next append, and `then` goes on with it."""

    def stop(request):
        size = len(remote.get(path) or b"")
        kept = (size + len(request.body)) // 4096 * 4096 - size
        remote.append(path, request.body[:kept])
        then()
        return fault

    proxy.inject(fills, stop, times=1)


@pytest.mark.parametrize("then", ["nothing", "a full disk", "an append", "a rewrite"])
def test_a_swap_that_the_server_cuts_short_is_completed(via, remote, proxy, server, then):
    mount = via(**{"f.md": LONG})
    first = b"top\n" if then == "a rewrite" else b""
    last = b"" if then in ("nothing", "a full disk") else b"theirs\n"

    def others():
        remote.put("f.md", first + remote.get("f.md") + last)

    tear(proxy, remote, "f.md", others, problem(500) if then == "a full disk" else HANG_UP)
    mount.sh("sed -i 1imine f.md; sync f.md")
    assert remote.get("f.md") == first + b"mine\n" + LONG + last
    assert list(settled(mount, remote, server)) == ["f.md"]


@pytest.mark.parametrize("command", ['cat "$LONG" >>f.md', 'cp "$LONG" f.md'])
@pytest.mark.parametrize("text", [LONG, b"same\n" * 2000], ids=["lines", "one line repeated"])
def test_other_appends_that_are_cut_short_are_completed(
    mount, remote, proxy, server, tmp_path, command, text
):
    (tmp_path / "long").write_bytes(text)
    tear(proxy, remote, "f.md", lambda: remote.append("f.md", b"theirs\n"))
    mount.sh(command, LONG=tmp_path / "long")
    start = TEXT if ">>" in command else b""
    assert settled(mount, remote, server) == {"f.md": start + text + b"theirs\n"}


def test_an_edit_at_a_page_end_is_not_taken_for_a_cut(via, remote, proxy, server):
    mount = via(**{"f.md": LONG})
    ours = b"mine\n" + LONG
    edited = ours[:8192] + b"EDIT" + ours[8192:]

    def land_and_edit(request):
        proxy.forward(request)
        remote.put("f.md", edited)
        return HANG_UP

    proxy.inject(fills, land_and_edit, times=1)
    mount.sh("sed -i 1imine f.md")
    assert settled(mount, remote, server) == {"f.md": edited}


@pytest.mark.parametrize("lines", [40_000, 400_000])
def test_a_large_note_is_swapped_too(via, remote, proxy, server, lines):
    text = b"".join(b"%07d\n" % number for number in range(lines))
    for start in range(0, len(text), 2**20):
        remote.append("f.md", text[start:][: 2**20])
    mount = via()
    before(proxy, "commit", lambda: remote.append("f.md", b"theirs\n"))
    mount.sh("sed -i 1s/.*/mine/ f.md")
    assert settled(mount, remote, server) == {"f.md": b"mine\n" + text[8:] + b"theirs\n"}


def test_a_gateway_with_a_small_limit_takes_the_file_in_pieces(mount, remote, proxy, server):
    proxy.inject(lambda request: len(request.body) > 2000, lambda _: problem(413))
    (mount / "f.md").write_bytes(data := os.urandom(5000))
    assert settled(mount, remote, server) == {"f.md": data}


def test_a_move_onto_a_file_keeps_what_is_appended_to_that(mount, remote, proxy, server):
    mount.sh("sed s/1/A/ f.md >t; sync t")
    before(proxy, fills, lambda: remote.append("f.md", b"4\n"))
    mount.sh("mv t f.md")
    assert settled(mount, remote, server) == {"f.md": b"A\n2\n3\n4\n"}


@pytest.mark.parametrize("theirs", ["sed -i s/3/C/ f.md", "echo 4 >> f.md"])
def test_another_mounts_save_in_the_window_is_merged(mount, proxied, proxy, mount_of, theirs):
    other = mount_of(proxied)
    before(proxy, "commit", lambda: other.sh(f"{theirs}; sync f.md"))
    mount.sh("sed -i s/1/A/ f.md; sync f.md")
    expected = b"A\n2\nC\n" if "sed" in theirs else b"A\n2\n3\n4\n"
    wait_for(lambda: proxied.brain.files() == {"f.md": expected})


@pytest.mark.parametrize("removal", ["rm lock", "mv lock f.md", 'rm "$OTHER/lock"'])
def test_a_race_on_a_new_file_revives_no_earlier_one(mount, proxied, proxy, mount_of, removal):
    other, brain = mount_of(proxied), proxied.brain
    mount.sh("echo old >lock")
    mount.sync()
    wait_for((other / "lock").exists)
    mount.sh(removal, OTHER=other.path)
    for one in (mount, other):
        one.sync()
    wait_for(lambda: not (other / "lock").exists())
    files = brain.files()
    before(proxy, "commit", lambda: brain.put("lock", b"the agent's\n"))
    other.sh("echo new >lock")
    for one in (other, mount, mount):
        one.sync()
    assert shorten(brain.files()) == files | {"lock": b"the agent's\n", "lock~": b"new\n"}


def test_a_mounts_own_moves_and_deletes_are_no_races(mount):
    mount.sh("echo a >t; sync t; mv t g; sync g; echo b >u; sync u; rm u; sync .")
    mount.sync()
    assert mount.status()["possible_overwrites"] == []


def test_without_scratch_files_a_possible_overwrite_is_reported(mount, remote, proxy, server):
    proxy.inject(lambda request: b"aside" in request.body, lambda _: problem(403))
    mount.sh("sed -i s/2/B/ f.md; echo 4 >> f.md")
    mount.sync()
    assert (mount.status()["possible_overwrites"], server.scratch_files(remote)) == ([], [])
    before(proxy, "commit", lambda: remote.append("f.md", b"theirs\n"))
    mount.sh("sed -i s/1/A/ f.md; sync f.md")
    mount.sync()
    assert [item["path"] for item in mount.remount().status()["possible_overwrites"]] == ["f.md"]
    assert "f.md: a write made just before" in mount.run("status").stdout


def test_a_journal_with_remembered_commits_opens_whole(server, mount_of, release_86d88bb):
    """That release kept a record of each commit to such a server, for its notices."""
    with Proxy(server.url) as proxy:
        backend = backends.on_server(server, proxy.url)
        backend.brain.put("f.md", TEXT)
        mount = mount_of(backend, start=False)
        new, mount.env = mount.env, mount.env | release_86d88bb
        mount.start().sh("sed -i s/1/A/ f.md; sync f.md; echo 4 >>f.md; sync f.md")
        proxy.stop()
        mount.sh("echo unsent >g.md; echo 5 >>f.md")
        time.sleep(0.1)
        mount.kill()
        journal = sqlite3.connect(mount.state / "journal.db")
        records = [bytes(row) for (row,) in journal.execute("SELECT record FROM followups")]
        journal.close()
        assert sum(b'"Exposure"' in record for record in records) == 2
        proxy.start()
        mount.env = new
        mount.start().sync()
        assert backend.brain.files() == {"f.md": b"A\n2\n3\n4\n5\n", "g.md": b"unsent\n"}
        assert mount.status()["damaged_journals"] == []
