"""What a merged save and a blind one leave in history."""

import os
import shlex
from types import SimpleNamespace

import msgspec
import pytest
import trio

from brainfs.daemon.erasures import Erasing
from brainfs.daemon.history import history
from brainfs.daemon.messages.history import Diff, Forget, Log, Restore
from brainfs.engine.data.settings import Settings
from brainfs.text import when
from tests.support.flaky import FlakyStore, KernellessMount, Server, run_threads_in_place
from tests.support.history import log, run, seen
from tests.support.mounts import Mount
from tests.support.servers import wait_for

REWRITE = os.O_WRONLY | os.O_TRUNC


@pytest.fixture
async def mount(tmp_path, nursery, monkeypatch):
    run_threads_in_place(monkeypatch)
    server = Server("aside")
    server.set("n.md", b"theirs\n")
    mount = KernellessMount(FlakyStore(server, nursery), tmp_path, nursery, Settings().history)
    await mount.start()
    brain, view, replica, outbox, _, keeper = mount.opened
    with history(brain, view, replica, outbox, keeper, tmp_path) as mount.part:
        mount.part.mounted_at("/my brain")
        yield mount


async def ask(mount, request):
    """The reply and the updates."""
    updates = []

    async def send(update):
        updates.append(update)

    return await mount.part.commands()[type(request)](request, send), updates


async def changes(mount):
    _, pages = await ask(mount, Log("n.md"))
    return msgspec.to_builtins([change for page in pages for change in page.changes])


async def difference(mount, number):
    compared, _ = await ask(mount, Diff("n.md", version=number))
    (only,) = compared.differences
    return only


async def would_restore(mount, number):
    _, (result,) = await ask(mount, Restore("n.md", version=number, dry_run=True))
    return result.detail.startswith(f"to version {number} ")


async def save(mount, data, call, trace, *more):
    await mount.read("n.md")
    await mount.write("n.md", REWRITE, data)
    blob = mount.fs.brain.pool.store(trace)
    getattr(mount.opened.replica.followers, call)("n.md", blob, *more)
    await mount.fs.sync()


async def alerts(mount):
    await changes(mount)
    await mount.part.refresh()
    mount.part.describe(status := SimpleNamespace())
    return msgspec.to_builtins(status.alerts)


@pytest.mark.parametrize("result", [b"merged\n", b"theirs\n"])
async def test_a_merged_save_keeps_the_bytes_as_written(mount, autojump_clock, result):
    await save(mount, result, "on_merged", b"as written\n")
    merge, found = await changes(mount)
    assert (merge["action"], merge["size"], found["written"]) == ("merge", len(result), [])
    (number,) = map(int, merge["written"])
    assert await would_restore(mount, number)
    sides = await difference(mount, number)
    assert (sides.old.content.size, sides.new.content.size) == (11, len(result))
    await mount.write("n.md", REWRITE, b"later\n")
    await mount.fs.sync()
    later = (await changes(mount))[0]
    assert (later["action"], later["written"]) == ("edit", [])


@pytest.mark.parametrize("ending", ["brought back", "aged", "forgotten"])
async def test_replaced_words_are_listed_until(
    mount, autojump_clock, monkeypatch, tmp_path, ending
):
    await save(mount, b"ours\n", "on_replaced_unread", b"theirs\n", None)
    (alert,) = await alerts(mount)
    assert (alert["kind"], alert["path"]) == ("replaced", "n.md")
    assert alert["command"] == "brainfs restore '/my brain/n.md' --replaced"
    await mount.write("n.md", REWRITE, b"other\n")
    assert await alerts(mount) == [alert]
    if ending == "brought back":
        await mount.write("n.md", REWRITE, b"theirs\n")
    elif ending == "aged":
        later = when.parse_when(alert["time"]) + 8 * 86400 * when.SECOND
        monkeypatch.setattr(when, "now", lambda: later)
    else:
        erasing = Erasing(mount.opened, tmp_path, [], mount.part, follows=False)
        await erasing.commands()[Forget](Forget("n.md"), None)
    await trio.sleep(1)
    assert await alerts(mount) == []


@pytest.mark.parametrize(
    ("known", "present", "expected"),
    [
        (b"a\nb\n", b"A\nb\nc\n", [b"A\nb\nc\ntheirs\n"]),
        (b"a\nb\n", b"b\n", [b"b\ntheirs\n"]),
        (None, b"top\na\nb\n", [b"top\na\nb\ntheirs\n"]),
        (b"a\nb\n", b"a\nb\ntheirs\nmore\n", [b"a\nb\ntheirs\nmore\n"]),
        (b"a\nb\nold\n", b"a\nb\nours\n", [b"a\nb\ntheirs\n", b"a\nb\nours\n"]),
    ],
    ids=["edited since", "a seen line was removed", "nothing known", "back already", "clash"],
)
async def test_replaced_words_are_merged_back(mount, autojump_clock, known, present, expected):
    server, pool = mount.store.server, mount.fs.brain.pool
    texts = pool.store(b"a\nb\ntheirs\n"), known and pool.store(known)
    await save(mount, b"x\n", "on_replaced_unread", b"a\nb\ntheirs\n", texts[1])
    mount.opened.replica.followers.on_replaced_unread("n.md", *texts)  # As after a kill.
    await mount.read("n.md")
    await mount.write("n.md", REWRITE, present)
    await mount.rename("n.md", "m.md")
    await mount.fs.sync()
    _, planned = await ask(mount, Restore("", replaced=True, dry_run=True))
    assert [alert["path"] for alert in await alerts(mount)] == ["m.md"]
    assert server.get("m.md") == present
    _, done = await ask(mount, Restore("m.md", replaced=True))
    await mount.fs.sync()
    paths = sorted({"m.md", *(result.path for result in done)})
    assert [server.get(path) for path in paths] == expected and len(planned) == len(done)
    assert await alerts(mount) == [] and (await ask(mount, Restore("", replaced=True)))[1] == []


async def test_a_deleted_file_comes_back_with_all_its_words(mount, autojump_clock):
    known = mount.fs.brain.pool.store(b"a\nb\n")
    await save(mount, b"a\nb\n", "on_replaced_unread", b"a\nb\ntheirs\n", known)
    await mount.write("n.md", REWRITE, b"since\na\nb\n")
    await mount.fs.sync()
    await mount.unlink("n.md")
    await mount.fs.sync()
    await ask(mount, Restore("", replaced=True))
    assert await mount.read("n.md") == b"since\na\nb\ntheirs\n"


@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_a_real_merge_gives_back_what_was_written(backend, mount_of):
    backend.brain.put("n.md", b"1\n2\n3\n4\n")
    mount = mount_of(backend)
    seen(mount, {"n.md": b"1\n2\n3\n4\n"})
    with (mount / "n.md").open("r+b") as file:
        backend.brain.put("n.md", b"1\n2\n3\nfour\n")
        file.write(b"X")
    mount.sync()
    merge = log(mount, "n.md")[0]
    (number,) = merge["written"]
    assert merge["action"] == "merge" and mount.status()["alerts"] == []
    assert f"[as written: {number}]".encode() in run(mount, "log").stdout
    assert run(mount, "diff", "n.md", "--version", number).stdout.endswith(b"-4\n+four\n")
    run(mount, "restore", "n.md", "--version", number)
    mount.sync()
    assert backend.brain.get("n.md") == b"X\n2\n3\n4\n"


@pytest.mark.parametrize("has_history", [True, False])
def test_a_blind_save_is_told_in_the_status_and_the_log(served, mount_of, has_history):
    for path in ("it's.md", "read.md"):
        served.brain.put(path, b"theirs\n")
    mount = mount_of(served, *([] if has_history else ["-o", "history=0"]))
    assert mount.run("fetch").returncode == 0
    mount.sh('read -r line <read.md; echo ours >read.md; echo ours >"it\'s.md"; sync .')
    (alert,) = mount.status()["alerts"]
    assert alert["path"] == "it's.md" and alert["message"] in mount.log()
    assert (alert["command"] is not None) == has_history
    if has_history:
        assert alert["command"] in mount.log() and mount.remount().status()["alerts"] == [alert]
        run(mount, *shlex.split(alert["command"])[1:])
        mount.sync()
        assert served.brain.get("it's.md") == b"ours\ntheirs\n" and mount.status()["alerts"] == []


def test_words_whose_name_a_link_has_taken_become_a_copy(served, mount_of):
    served.brain.put("n.md", b"theirs\n")
    mount = mount_of(served)
    assert mount.run("fetch").returncode == 0
    mount.sh("echo ours >n.md; sync .; ln -sf other n.md; sync .")
    run(mount, "restore", "n.md", "--replaced")
    (copy,) = mount.path.glob("n.conflict-*.md")
    assert copy.read_bytes() == b"ours\ntheirs\n" and (mount / "n.md").is_symlink()
    assert mount.status()["alerts"] == []


@pytest.mark.parametrize("release", [None, "release_cfe0663"])
def test_many_traces_survive_a_kill_or_an_upgrade_and_take_one_command(
    served, mount_of, request, release
):
    paths = [f"my notes/{number % 2}/{number}.md" for number in range(12)]
    for path in paths:
        served.brain.put(path, b"title\ntheirs\n")
    mount = mount_of(served, kind=Mount, start=False)
    current, mount.env = (
        mount.env,
        mount.env | (request.getfixturevalue(release) if release else {}),
    )
    assert mount.start().run("fetch").returncode == 0
    mount.sh("for f in */*/*.md; do printf 'top\\ntitle\\n' >\"$f\"; done; sync .")
    mount.unmount() if release else mount.kill()
    mount.env = current
    assert sorted(alert["path"] for alert in mount.start().status()["alerts"]) == sorted(paths)
    shown = mount.run("status").stdout
    assert "Saves of 12 files" in shown and "and 9 more" in shown and shown.count(".md") == 3
    command = shlex.split(shown.partition("to mend it  brainfs ")[2].splitlines()[0])
    assert command == ["restore", str(mount / "my notes"), "--replaced"]
    assert mount.run("sync").stderr.count("\n") == 2
    assert run(mount, *command, "--dry-run").stdout.count(b"\n+theirs\n") == 12
    run(mount, *command, "--by", "ann", code=2)
    run(mount, *command)
    mount.sync()
    assert served.brain.files() == dict.fromkeys(paths, b"top\ntitle\ntheirs\n")
    assert mount.remount().status()["alerts"] == []


def test_a_restore_over_unread_words_is_no_cause_for_an_alert(forgetful, mount_of):
    forgetful.brain.put("n.md", b"good\n")
    mount = mount_of(forgetful)
    seen(mount, {"n.md": b"good\n"})
    forgetful.brain.put("n.md", b"junk\n")
    wait_for(lambda: len(log(mount)) == 1)
    run(mount, "restore", "n.md")
    mount.sync()
    assert forgetful.brain.get("n.md") == b"good\n" and mount.status()["alerts"] == []
