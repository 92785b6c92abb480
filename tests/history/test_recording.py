"""What history records, on real mounts."""

import contextlib
import os
import sqlite3
import subprocess
import time

import pytest

from tests.support.backends import K2V_KINDS
from tests.support.history import json_lines, kept_paths, log, moment, past, run, seen, story
from tests.support.mounts import clean_env, needs_root, sh, tree
from tests.support.servers import BRAINFS, wait_for

NOTES = {
    "plan.md": b"never opened\r\n\xff no newline",
    "people/ann.md": b"Ann\n",
    "people/old/bob.md": bytes(range(256)) * 300,
    "people/empty": b"",
}


@pytest.mark.parametrize("ending", ["running", "killed afterwards", "killed before"])
@pytest.mark.parametrize(
    "backend", ["memory-serve", "brainfs-serve", "local", *K2V_KINDS], indirect=True
)
def test_what_an_agent_overwrote_and_deleted_comes_back(backend, mount_of, ending):
    brain = backend.brain
    for path, data in NOTES.items():
        brain.put(path, data)
    mount = mount_of(backend)
    wait_for(lambda: kept_paths(mount) == set(NOTES), 30)
    # `serve` tells a new mount how the notes were made.
    earlier, made = len(log(mount)), story(mount, "plan.md")
    assert (earlier, made) in ((0, []), (len(NOTES), ["create elsewhere"]))
    if ending == "killed before":
        mount.kill()
    brain.put("plan.md", b"junk")
    for path in list(NOTES)[1:]:
        brain.delete(path)
    if ending == "killed afterwards":
        mount.kill()
    if ending != "running":
        mount.start()
    wait_for(lambda: len(log(mount)) == earlier + 4)
    assert run(mount, "restore", "plan.md").stdout.startswith(b"restored plan.md to version ")
    assert len(run(mount, "restore", "people").stdout.splitlines()) == 3
    mount.sync()
    assert brain.files() == tree(mount.path) == NOTES
    assert story(mount, "plan.md") == [*made, "edit elsewhere", "edit here"]


@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_each_kind_of_change_is_named(mount):
    for script in (
        "echo one >n.md",
        "echo two >>n.md",
        "sed -i s/one/1/ n.md",
        "touch n.md; cp n.md t; mv t n.md",
        "mkdir d; mv n.md d/m.md",
        "rm d/m.md",
    ):
        mount.sh(script)
        mount.sync()
    expected = ["create here", "append here", "edit here", "rename here", "delete here"]
    assert story(mount) == story(mount, "d/m.md") == expected
    assert story(mount, "n.md") == expected[:-1]
    versions = json_lines(run(mount, "log", "--json", cwd="d"))
    assert [(v["path"], v["from"], v["size"]) for v in versions] == [
        ("m.md", None, 0),
        ("m.md", "../n.md", 6),
    ]


def test_authors_reasons_and_renames_come_from_events(served, mount_of):
    mount, brain = mount_of(served), served.brain
    wait_for(lambda: mount.status()["events"])
    ops = [{"type": "write", "path": "n.md", "content_base64": "eAo="}]
    request = {"reason": "tidy \x1b[2J", "author": "gardener", "ops": ops}
    brain.http.post("/documents/batch-ops", json=request).raise_for_status()
    seen(mount, {"n.md": b"x\n"})
    brain.rename("n.md", "m.md")
    seen(mount, {"m.md": b"x\n"})
    rename, create = log(mount, "m.md")
    assert (rename["action"], rename["from"], rename["origin"]) == ("rename", "n.md", "elsewhere")
    assert (create["author"], create["reason"]) == ("gardener", "tidy \x1b[2J")
    assert rb"n.md  (gardener: tidy \x1b[2J)" in run(mount, "log").stdout


def test_a_merge_and_a_conflict_are_recorded_with_the_other_side(proxied, proxy, mount_of):
    brain = proxied.brain
    brain.put("n.md", b"1\n2\n3\n4\n")
    mount = mount_of(proxied)
    seen(mount, {"n.md": b"1\n2\n3\n4\n"})
    with (mount / "n.md").open("r+b") as file:
        brain.put("n.md", b"1\n2\n3\nfour\n")
        file.write(b"X")
    mount.sync()
    assert story(mount, "n.md") == ["edit elsewhere", "merge here"]
    assert b"-1\n+X\n" in run(mount, "diff", "n.md").stdout
    seen(mount, {"n.md": b"X\n2\n3\nfour\n"})
    with (mount / "n.md").open("r+b") as file:
        brain.put("n.md", b"theirs\n2\n3\nfour\n")
        file.write(b"Y")
    mount.sync()
    (conflict,) = [version for version in log(mount) if version["action"] == "conflict"]
    assert conflict["from"] == "n.md" and conflict["path"] in mount.status()["conflicts"]


@pytest.mark.parametrize("backend", ["memory-serve", "brainfs-serve"], indirect=True)
def test_a_log_with_two_writers_is_one_growing_stream(backend, mount_of):
    brain = backend.brain
    brain.put("log", b"start\n")
    mount = mount_of(backend)
    seen(mount, {"log": b"start\n"})
    earlier = len(story(mount))
    for number in range(15):
        with (mount / "log").open("ab", buffering=0) as file:
            file.write(b"ours %d\n" % number)
            brain.append("log", b"theirs %d\n" % number)
            os.fsync(file)
    mount.sync()
    seen(mount, {"log": (final := brain.get("log"))})
    assert set(story(mount)[earlier:]) == {"append here", "append elsewhere"}
    for version in log(mount):
        if version["kept"]:
            assert final.startswith((past(mount, version["time"]) / "log").read_bytes())
    with contextlib.closing(sqlite3.connect(mount.state / "history.db")) as db:
        assert db.execute("SELECT size FROM streams").fetchall() == [(len(final),)]


def test_a_change_made_while_away_has_the_time_of_its_file(local, mount_of):
    local.brain.put("n", b"old\n")
    mount = mount_of(local)
    seen(mount, {"n": b"old\n"})
    mount.unmount()
    time.sleep(0.05)
    local.brain.put("n", b"unseen\n")
    local.brain.put("n", b"new\n")
    between = moment()
    seen(mount.start(), {"n": b"new\n"})
    assert story(mount) == ["edit elsewhere"] and log(mount)[0]["time"] < between
    assert run(mount, "diff").stdout.endswith(b"-old\n+new\n")


def test_history_catches_up_when_the_cache_is_lost(forgetful, mount_of):
    for name in ("gone", "same", "changed"):
        forgetful.brain.put(f"d/{name}", name.encode())
    mount = mount_of(forgetful)
    seen(mount, forgetful.brain.files())
    mount.unmount()
    for file in mount.state.glob("cache-*"):
        file.unlink()
    forgetful.brain.delete("d/gone")
    forgetful.brain.put("d/changed", b"other")
    forgetful.brain.put("d/new", b"new")
    seen(mount.start(), forgetful.brain.files())
    assert sorted((v["path"], v["action"]) for v in log(mount)) == [
        ("d/changed", "edit"),
        ("d/gone", "delete"),
        ("d/new", "create"),
    ]


def test_scratch_files_and_git_are_left_out(local, mount_of):
    mount = mount_of(local)
    mount.sh(
        "git init -q .; for f in n.md n.md~ 4913 '#n.md#' .n.md.swp sedan2024 "
        ".search.db-wal .gitignore; do echo $f >$f; done; sed -i s/n/m/ n.md"
    )
    mount.sync()
    recorded = {version["path"] for version in log(mount)}
    assert recorded == {"n.md", "4913", "sedan2024", ".gitignore"}


def test_follow_streams_changes_on_a_read_only_mount(served, mount_of):
    mount, brain = mount_of(served, "--read-only"), served.brain
    brain.put("d/before", b"1")
    seen(mount, {"d/before": b"1"})
    brain.put("d/before", b"22")
    seen(mount, {"d/before": b"22"})
    command = [*BRAINFS, "log", mount / "d", "--follow", "--json", "--since", "1h"]
    with subprocess.Popen(command, env=clean_env(), stdout=subprocess.PIPE) as follower:
        try:
            assert any(b'"size": 2' in line for line in follower.stdout)
            brain.put("other", b"x")
            brain.put("d/n", b"333")
            assert b'd/n", "action": "create"' in follower.stdout.readline()
            brain.delete("d/n")
            assert b'd/n", "action": "delete"' in follower.stdout.readline()
        finally:
            follower.kill()
    assert b"read-only" in run(mount, "restore", "d/n", code=1).stderr


def test_a_version_whose_bytes_never_came_is_not_invented(forgetful, mount_of):
    forgetful.brain.put("n", b"never read")
    mount = mount_of(forgetful, "-o", "noprefetch")
    assert log(mount) == []
    then = moment()
    forgetful.brain.put("n", b"new")
    seen(mount, {"n": b"new"})
    assert [(v["action"], v["kept"]) for v in log(mount, "n")] == [("edit", True), ("found", False)]
    assert b"history lacks the bytes" in run(mount, "restore", "n", code=1).stderr
    assert b"No difference can be shown" in run(mount, "diff", "n").stdout
    with pytest.raises(OSError, match="No data available"):
        (past(mount, then) / "n").read_bytes()


def test_history_can_be_turned_off(local, mount_of):
    mount = mount_of(local, "-o", "history=0")
    mount.sh("echo x >n; test ! -e .brainfs")
    assert b"keeps no history" in run(mount, "log", code=1).stderr
    assert run(mount, "conflicts").stdout == b"no conflicts\n"
    assert not list(mount.state.glob("history*"))


def test_the_limits_take_the_oldest_out_first(local, mount_of):
    mount = mount_of(local, "-o", "history_size=1M")
    versions = [os.urandom(100_000) for _ in range(20)]
    for data in versions:
        (mount / "n").write_bytes(data)
        mount.sync()
        log(mount)
    (mount / "large").write_bytes(os.urandom(200_000))
    mount.sync()
    large, *kept = log(mount)
    assert not large["kept"] and 4 <= len(kept) < 10
    assert [(past(mount, v["time"]) / "n").read_bytes() for v in kept] == versions[::-1][
        : len(kept)
    ]
    wait_for(lambda: mount.status()["history"]["bytes"] <= 1024 * 1024)
    mount.unmount()
    mount.arguments += ["-o", "history=0.01s"]
    mount.start()
    wait_for(lambda: log(mount) == [])
    wait_for(lambda: mount.status()["history"]["bytes"] < 200_000)


@pytest.mark.parametrize("start", [0, 4096])
def test_a_damaged_history_is_set_aside_and_harms_nothing(local, mount_of, start):
    mount = mount_of(local)
    mount.expected_warnings.append("the history was damaged")
    mount.sh("echo 1 >n")
    mount.unmount()
    with (mount.state / "history.db").open("r+b") as file:
        file.seek(start)
        file.write(b"junk" * 10_000)
    seen(mount.start(), {"n": b"1\n"})
    mount.sh("echo 2 >n; sync n")
    assert local.brain.get("n") == b"2\n" and story(mount) == ["edit here"]
    assert len(mount.status()["history"]["set_aside"]) == 1


def test_a_newer_format_is_refused_and_left_alone(local, mount_of):
    mount = mount_of(local)
    mount.unmount()
    with contextlib.closing(sqlite3.connect(mount.state / "history.db")) as db:
        db.execute("PRAGMA user_version = 4")
    before = (mount.state / "history.db").read_bytes()
    mount.start().sh("echo 1 >n; sync n")
    assert b"format 4, from a newer brainfs" in run(mount, "log", code=1).stderr
    assert "from a newer brainfs" in mount.run("status").stdout
    assert (mount.state / "history.db").read_bytes() == before


def test_another_brain_does_not_inherit_the_history(local, served, mount_of):
    mount = mount_of(local)
    mount.sh("echo 1 >n")
    mount.unmount()
    mount.source, mount.arguments = served.source, served.arguments
    assert log(mount.start()) == []


@needs_root
def test_history_pauses_on_a_full_disk_and_saves_go_on(served, mount_of):
    mount = mount_of(served, start=False)
    mount.state.mkdir(parents=True)
    sh("mount -t tmpfs -o size=48M,mode=700 tmpfs state", mount.state.parent)
    try:
        mount.start().sh("echo 1 >n")
        seen(mount, {"n": b"1\n"})
        (mount.state / "ballast").write_bytes(bytes(40 * 1024 * 1024))
        mount.sh("echo 2 >n; sync n")
        assert served.brain.get("n") == b"2\n"
        assert "nearly full" in wait_for(lambda: mount.status()["history"]["problem"])
        (mount.state / "ballast").unlink()
        wait_for(lambda: not mount.status()["history"]["problem"])
        assert run(mount, "diff", "n").stdout.endswith(b"-1\n+2\n")
        mount.unmount()
    finally:
        sh("umount -l state", mount.state.parent)


def test_state_of_the_last_release_gives_history_its_start(proxied, mount_of, release):
    proxied.brain.put("n", b"cached by the release\n")
    mount = mount_of(proxied, start=False)
    current, mount.env = mount.env, mount.env | release
    mount.start().sh("cat n")
    mount.unmount()
    proxied.brain.put("n", b"new\n")
    mount.env = current
    seen(mount.start(), {"n": b"new\n"})
    assert run(mount, "diff", "n").stdout.endswith(b"-cached by the release\n+new\n")
