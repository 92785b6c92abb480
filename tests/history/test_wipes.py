"""A brain that loses most of its files says so, and gives the command that undoes just that."""

import contextlib
import shlex
import time

import pytest

from brainfs.engine.history import database, wipes
from brainfs.engine.history.contents import Contents
from brainfs.engine.history.reader import Reader
from brainfs.engine.history.records import Observation, Source
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.text import when
from tests.support.history import json_lines, kept_paths, log, run, seen
from tests.support.mounts import tree
from tests.support.servers import wait_for

NOTES = {f"d{number % 3}/{number}.md": b"note %d\n" % number for number in range(24)}


def alert_of(mount, lost):
    def alerts():
        return [a for a in mount.status()["alerts"] if f" {lost} were deleted" in a["message"]]

    (alert,) = wait_for(alerts, 30)
    assert alert["kind"] == "wipe"
    return alert


def filled(backend, mount_of, *arguments):
    for path, data in NOTES.items():
        backend.brain.put(path, data)
    mount = mount_of(backend, *arguments, start=False)
    mount.path = mount.path.with_name("my brain")
    assert mount.start().run("fetch").returncode == 0
    return mount


@pytest.mark.parametrize("is_mounted", [True, False])
@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_a_wipe_is_told_with_the_command_that_undoes_just_that(backend, mount_of, is_mounted):
    brain, mount = backend.brain, filled(backend, mount_of)
    wait_for(lambda: kept_paths(mount) == set(NOTES), 30)
    deliberate, spared, rewritten, *others = NOTES
    mount.sh(f"rm {deliberate}; sync .")
    if not is_mounted:
        mount.unmount()
    for path in (rewritten, *others):
        brain.delete(path)
    if not is_mounted:
        mount.start()
    wait_for(lambda: "22 were deleted elsewhere" in mount.log(), 30)
    command = alert_of(mount, 22)["command"]
    assert command in mount.log() and command in mount.run("status").stdout
    assert command.encode() in run(mount, "log").stdout
    as_json = run(mount, "log", "--json")
    assert command.encode() in as_json.stderr and len(json_lines(as_json)) == 23
    later = {spared: b"edited\n", rewritten: b"again\n", "new.md": b"new\n"}
    for path, data in later.items():
        brain.put(path, data)
    seen(mount, later)
    run(mount, *shlex.split(command)[1:])
    mount.sync()
    assert brain.files() == tree(mount.path) == {path: NOTES[path] for path in others} | later
    log(mount)
    assert mount.status()["alerts"] == []
    assert b"no wipe 1;" in run(mount, "restore", ".", "--wipe", 1, code=1).stderr


def test_a_wipe_through_the_mount_is_told_after_a_remount_too(served, mount_of):
    mount = filled(served, mount_of)
    mount.sh("rm -r *; sync .")
    assert "on this mount" in alert_of(mount, 24)["message"]
    run(mount.remount(), *shlex.split(alert_of(mount, 24)["command"])[1:])
    assert tree(mount.path) == NOTES


def test_files_that_come_and_go_are_no_wipe(local, mount_of):
    mount = mount_of(local)
    mount.sh("for i in $(seq 8); do echo k >keep$i; echo $i >t$i; sync .; rm t$i; sync .; done")
    assert len(log(mount)) == 24 and mount.status()["alerts"] == []


def test_files_that_were_never_listed_count_as_well(forgetful, mount_of):
    for path, data in NOTES.items():
        forgetful.brain.put(path, data)
    mount = mount_of(forgetful, "-o", "noprefetch")
    mount.sh("rm -r d0; sync .")
    assert len(log(mount, "d0")) == 8 and mount.status()["alerts"] == []


def test_without_history_a_wipe_is_told_without_a_command(served, mount_of):
    mount = filled(served, mount_of, "-o", "history=0")
    mount.sh("rm -r d0; sync .")
    assert mount.status()["alerts"] == []
    mount.sh("rm -r d1; sync .")
    assert alert_of(mount, 16)["command"] is None and "16 were deleted" in mount.log()
    for path, data in NOTES.items():
        served.brain.put(path, data)
    wait_for(lambda: mount.status()["alerts"] == [])


def spaced(start, pause, numbers):
    return [(start + pause * step, f"a/{number}", False) for step, number in enumerate(numbers)]


@pytest.mark.parametrize(
    ("changes", "taken"),
    [
        (spaced(0, 0.01, range(51)), range(51)),
        (spaced(0, 0.01, range(50)), []),
        (spaced(0, 20, range(90)), range(90)),
        (spaced(0, 3600, range(90)), []),
        (spaced(0, 2, range(3)) + spaced(6, 0.01, range(3, 100)), range(3, 100)),
        (spaced(0, 0, range(30)) + spaced(9, 0, range(30, 99)) + spaced(20, 0, [99]), range(100)),
        (spaced(0, 0, range(30)) + spaced(99, 0, range(30, 100)), range(30, 100)),
        (spaced(0, 0, range(100)) + [(1, f"b/{number}", True) for number in range(99)], []),
    ],
    ids=["most", "half", "slow", "tidying", "deliberate", "stalled", "earlier", "moved"],
)
def test_which_deletions_are_a_wipe(tmp_path, changes, taken):
    start = when.now()
    with contextlib.closing(database.connect(tmp_path)) as db:
        writer = HistoryWriter(db, Contents(db, MIB), "me")
        for seconds, path, exists in [(-10, f"a/{n}", True) for n in range(100)] + changes:
            entry = Entry(path, 1, time.time_ns()) if exists else None
            moment = start + int(seconds * when.SECOND)
            writer.write([Observation(Source.ELSEWHERE, path, moment, entry, Bytes(b"x"))])
        found = wipes.unmended(Reader(db))
    assert {v.path for wipe in found for v in wipe.missing} == {f"a/{n}" for n in taken}
