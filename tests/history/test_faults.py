"""History across a kill, a wrong clock and an upgrade."""

import contextlib
import getpass
import time

import pytest

from brainfs.engine.data.past import Mode
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.records import Kind, ModeObservation, NonFile, Observation, Source
from brainfs.stores.base import Bytes, Entry
from brainfs.text import when
from tests.support.history import json_lines, log, moment, past, run, seen, story
from tests.support.mounts import Mount, starting_with
from tests.support.relay import Relay
from tests.support.servers import wait_for
from tests.support.tokens import TokenServer

DAY = 86400


def told(mount, path=""):
    return [(v["action"], v["author"]) for v in reversed(log(mount, path))]


@pytest.mark.parametrize("backend", ["memory-serve", "brainfs-serve", "local"], indirect=True)
def test_a_kill_loses_no_change_and_no_author(backend, mount_of):
    mount = mount_of(backend)
    for script in ("echo 1 | tee n", "echo 2 | tee -a n", "sed -i s/1/3/ n", "mv n m"):
        mount.sh(f"{script}; sync .")
    mount.kill()
    user = getpass.getuser()
    assert told(mount.start(), "m") == [
        ("create", f"{user} (tee)"),
        ("append", f"{user} (tee)"),
        ("edit", f"{user} (sed)"),
        ("rename", f"{user} (mv)"),
    ]
    assert all(version["kept"] for version in log(mount))
    assert not list(mount.state.glob("spool-*"))


def test_a_kill_loses_no_version_from_elsewhere_and_invents_none(forgetful, mount_of):
    brain, texts = forgetful.brain, [b"1\n", b"two\n", b"three\n"]
    mount = mount_of(forgetful)
    seen(mount, {})
    for text in texts:
        brain.put("n", text)
        wait_for(lambda: (mount / "n").exists() and (mount / "n").read_bytes() == text)  # noqa: B023
    mount.kill()
    versions = log(mount.start())[::-1]
    assert [(past(mount, version["time"]) / "n").read_bytes() for version in versions] == texts


async def test_each_kind_of_record_is_read_back_from_a_spool(tmp_path):
    now = when.now()
    mode, link = Mode(0o100755, 1, 2), NonFile("link", now, Kind.OWN_LINK, b"\xff/x", True)
    with contextlib.closing(Archive(tmp_path, DAY, 10**6, "me")) as archive:
        archive.open()
        archive.add(ModeObservation("é", now, mode))
        archive.add(link)
        for text in (b"", b"1\n"):
            archive.add(Observation(Source.SENT, "é", now, Entry("é", len(text)), Bytes(text)))
        archive.close()
        assert archive.open().nonfiles == [link]
        new, old = await archive.ask(lambda reader: list(reader.earlier("é")))
        assert old.content.is_kept and await archive.read(new.content, 0, 9) == b"1\n"
        assert await archive.ask(lambda reader: reader.mode("é", now)) == mode


async def test_a_record_that_cannot_be_written_does_not_stop_history_for_good(tmp_path, caplog):
    with contextlib.closing(Archive(tmp_path, DAY, 10**6, "me")) as archive:
        archive.open()
        archive.add(Observation(Source.SENT, "bad", 2**63, Entry("bad", 1), Bytes(b"1")))
        await archive.flush()
        assert "could not be recorded" in archive.problem and "OverflowError" in caplog.text
        caplog.clear()
        await archive.reopen()
        archive.add(Observation(Source.SENT, "n", when.now(), Entry("n", 1), Bytes(b"1")))
        assert list(await archive.ask(lambda reader: reader.tree(""))) == ["n"]


def clock_ahead(folder, days):
    """The variables with which Python's clock is wrong."""
    return starting_with(
        "import time\n"
        "now = time.time_ns\n"
        f"time.time_ns = lambda: now() + {days * DAY} * 10**9\n"
        "time.time = lambda: time.time_ns() / 1e9\n",
        folder,
    )


def assert_whole_and_past(mount, texts):
    versions = [version for version in log(mount, "n")[::-1] if version["action"] != "found"]
    assert [(past(mount, version["time"]) / "n").read_bytes() for version in versions] == texts
    assert all(version["time"] < moment() for version in versions)
    assert (past(mount, "now") / "n").read_bytes() == texts[-1]


@pytest.mark.parametrize("is_new", [False, True])
def test_a_daemon_starts_once_with_its_clock_400_days_ahead(local, mount_of, tmp_path, is_new):
    mount, texts = mount_of(local, kind=Mount, start=False), []
    right = mount.env
    for env in (right, right | clock_ahead(tmp_path, 400), right)[is_new:]:
        mount.env = env
        mount.start()
        for _ in range(2):
            texts.append(b"%d\n" % len(texts))
            (mount / "n").write_bytes(texts[-1])
            mount.sync()
        if env != right:
            assert when.parse_when(log(mount)[0]["time"]) > when.now() + 399 * DAY * when.SECOND
            time.sleep(4)  # It drops what is too old a little after its start.
        mount.unmount()
    assert_whole_and_past(mount.start(), texts)


def test_a_server_starts_once_with_its_clock_400_days_ahead(mount_of, tmp_path):
    with TokenServer(tmp_path / "root") as server:
        brain, right, texts = server.new_brain(), server.env, []
        for env in (right, right | clock_ahead(tmp_path, 400), right):
            server.stop()
            server.env = env
            server.start()
            for _ in range(2):
                texts.append(b"%d\n" % len(texts))
                brain.put("n", texts[-1])
        assert_whole_and_past(mount_of(server.backend(brain)), texts)


@pytest.mark.parametrize(
    ("days", "left"),
    [
        ([10, 11.5, 400, 12], 2),
        ([10, 11.5, -400, 12], 2),
        ([10, -400, 10.5, -400, 11], 2),
        ([40, 40.5], 2),
        ([40, 41.5], 1),
        (range(3, 40, 3), 1),
        (range(3, 30, 3), 2),
    ],
    ids=["ahead", "behind", "behind twice", "back", "back for a day", "seldom on", "young"],
)
async def test_changes_expire_by_a_clock_that_has_lasted(tmp_path, monkeypatch, days, left):
    """There are two versions. The clock then shows these days, and 30 are kept."""
    start, archive = when.now(), Archive(tmp_path, 30 * DAY, 10**6, "me")
    with contextlib.closing(archive):
        archive.open()
        for text in (b"1", b"22"):
            entry = Entry("n", len(text))
            archive.add(Observation(Source.ELSEWHERE, "n", when.now(), entry, Bytes(text)))
        before = await archive.ask(lambda reader: [v.time for v in reader.earlier("n")])
        for day in days:
            monkeypatch.setattr(when, "now", lambda day=day: start + int(day * DAY * when.SECOND))
            await archive.expire()
        times = await archive.ask(lambda reader: [v.time for v in reader.earlier("n")])
    assert times == before[:left]


def test_an_author_is_undone_after_250_appends_that_a_distant_mount_watched(mount_of, tmp_path):
    with TokenServer(tmp_path / "root") as server, Relay(server.url, 0.04) as relay:
        brain = server.new_brain()
        laptop, scout, ann = (server.seen_by(name, brain) for name in ("laptop", "scout", "ann"))
        ann.put("log.md", b"start\n")
        backend = server.backend(laptop)
        backend.arguments[backend.arguments.index(server.url)] = relay.url
        mount = mount_of(backend)
        seen(mount, {"log.md": b"start\n"})
        for number in range(125):
            scout.append("log.md", b"scout %d\n" % number)
            ann.append("log.md", b"ann %d\n" % number)
            time.sleep(0.03)
        run(mount, "restore", "log.md", "--by", "scout")
        mount.sync()
        assert ann.get("log.md") == b"start\n" + b"".join(b"ann %d\n" % n for n in range(125))
        assert told(mount)[1:-1] == [("append", "scout"), ("append", "ann")] * 125
        assert all(version["kept"] for version in log(mount))
        mount.unmount()


def test_an_agent_finds_its_own_changes_by_the_name_of_its_token(mount_of, tmp_path):
    with TokenServer(tmp_path / "root") as server:
        brain = server.new_brain()
        scout, ann = (server.seen_by(name, brain) for name in ("scout", "ann"))
        ann.put("n.md", b"ann\n")
        mount = mount_of(server.backend(scout))
        mount.sh("echo scout >>n.md; echo new >new.md; sync .")
        ann.append("n.md", b"later\n")
        server.stop()
        wait_for(lambda: not mount.status()["connected"])
        for text in ("offline", "again"):
            mount.sh(f"echo {text} >new.md")
            log(mount)
        server.start()
        wait_for(lambda: mount.status()["connected"])
        mount.sync()
        changes = json_lines(run(mount, "log", "--json", "--by", "scout"))
        assert sorted(change["path"] for change in changes) == ["n.md", *["new.md"] * 3]
        assert {v["origin"] for v in log(mount) if v["author"] == "ann"} == {"elsewhere"}
        run(mount, "restore", ".", "--by", "scout")
        mount.sync()
        assert ann.files() == {"n.md": b"ann\nlater\n"}
        mount.unmount()


@pytest.mark.parametrize("old", ["release_86d88bb", "release_cfe0663"])
def test_the_history_of_a_release_opens_whole(served, mount_of, request, old):
    mount, texts = mount_of(served, kind=Mount, start=False), [b"1\n", b"two\n", b"three\n"]
    current, mount.env = mount.env, mount.env | request.getfixturevalue(old)
    mount.start()
    for text in texts[:2]:
        mount.sh(f"printf '{text.decode()}' >n; sync .")
    mount.unmount()
    served.brain.put("n", texts[2])
    mount.env = current
    seen(mount.start(), {"n": texts[2]})
    assert story(mount) == ["create here", "edit here", "edit elsewhere"]
    assert_whole_and_past(mount, texts)


def test_the_spool_of_a_released_server_opens_whole(mount_of, tmp_path, release_cfe0663):
    server = TokenServer(tmp_path / "root")
    current, server.env = server.env, server.env | release_cfe0663
    with server:
        brain = server.new_brain()
        scout, laptop = (server.seen_by(name, brain) for name in ("scout", "laptop"))
        mount = mount_of(server.backend(laptop))
        mount.sh("echo 1 >n; sync .")
        for text in (b"2\n", b"1\n"):
            scout.put("n", text)
        assert story(mount, "n") == ["create here", "edit elsewhere", "edit elsewhere"]
        mount.unmount()
        scout.append("n", b"2\n")
        scout.rename("n", "m")
        server.stop()
        assert list(server.root.glob(".brainfs-history/*/spool-1-*"))
        server.env = current
        server.start()
        assert told(mount.start(), "m")[3:] == [("append", "scout"), ("rename", "scout")]
        assert (past(mount, log(mount)[1]["time"]) / "n").read_bytes() == b"1\n2\n"
        mount.unmount()
