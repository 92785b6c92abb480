"""What programs do in an attached folder, and what arrives there."""

import os
import stat

import pytest
import trio

from brainfs.engine.data.blobs import BlobPool
from brainfs.folder.disk import FolderDisk
from brainfs.stores.base import MAX_FILE_SIZE
from brainfs.stores.git import GitStore
from brainfs.stores.ops import Append, Rename
from brainfs.stores.paths import SIDECAR
from brainfs.stores.sidecar import Sidecar, SidecarEntry
from tests.support import flaky
from tests.support.folders import Rig

TEXT = b"one\ntwo\nthree\n"
THEIRS = TEXT + b"theirs\n"


@pytest.fixture
def sent(rig, monkeypatch):
    """The operations that reach the store."""
    kind = GitStore if rig.is_on_git else flaky.FlakyStore
    ops, commit = [], kind.commit

    async def note(store, batch, **options):
        ops.extend(op for op in batch if op.path != SIDECAR)
        return await commit(store, batch, **options)

    monkeypatch.setattr(kind, "commit", note)
    return ops


async def test_changes_made_while_it_was_stopped_are_merged(rig, autojump_clock, either_system):
    await rig.start_with(dict.fromkeys(["merged.md", "clash.md", "kept.md", "back.md"], TEXT))
    rig.put("merged.md", b"ONE\ntwo\nthree\n")
    rig.put("clash.md", b"ours\ntwo\nthree\n")
    rig.put("kept.md", b"edited\n")
    (rig / "back.md").unlink()
    theirs = {"merged.md": THEIRS, "clash.md": b"theirs\ntwo\nthree\n", "back.md": THEIRS}
    for path, data in (theirs | {"kept.md": None}).items():
        rig.server.set(path, data)
    assert await rig.once() == {}
    assert rig.agreed() == theirs | {
        "merged.md": b"ONE\ntwo\nthree\ntheirs\n",
        "clash!": b"ours\ntwo\nthree\n",
        "kept.md": b"edited\n",
    }


async def test_changes_made_offline_are_merged(rig, autojump_clock):
    await rig.start_with({"a.md": TEXT})
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        rig.store.away = True
        rig.put("a.md", b"ONE\ntwo\nthree\n")
        rig.server.set("a.md", THEIRS)
        await trio.sleep(20)
        assert [item.path for item in rig.opened.outbox.queue()] == ["a.md"]
        assert not attachment.problems()
        rig.store.away = False
        await trio.sleep(20)
        assert rig.agreed() == {"a.md": b"ONE\ntwo\nthree\ntheirs\n"}


async def test_renames_stay_renames_and_take_the_other_sides_edit_along(rig, autojump_clock, sent):
    await rig.start_with({"a.md": TEXT, "b.md": b"b\nb2\n", "c.md": b"c\nc2\n"})
    (rig / "a.md").rename(rig / "A.md")
    rig.server.set("a.md", THEIRS)
    (rig / "c.md").rename(rig / "c2.md")
    rig.put("c2.md", b"more\n", "ab")
    rig.server.move("b.md", "d/b.md")
    rig.put("b.md", b"ours\n", "ab")
    assert await rig.once() == {}
    assert rig.agreed() == {"A.md": THEIRS, "d/b.md": b"b\nb2\nours\n", "c2.md": b"c\nc2\nmore\n"}
    assert ("a.md", "A.md") in [(op.source, op.path) for op in sent if isinstance(op, Rename)]


async def test_a_log_that_stays_open_while_the_other_side_changes_it(rig, autojump_clock, sent):
    async with rig.running() as attachment:
        with (rig / "log.md").open("ab", buffering=0) as log:
            log.write(b"first\nhal")
            await attachment.sync()
            assert rig.stored() == {"log.md": b"first\n"}
            sent.clear()
            rig.server.set("log.md", b"FIRST\n")
            await attachment.sync()
            log.write(b"f a line\n")
            await attachment.sync()
            assert rig.agreed() == {"log.md": b"FIRST\nhalf a line\n"}
            held = os.dup(log.fileno())
    os.write(held, b"while stopped\n")
    os.close(held)
    rig.server.set("log.md", rig.server.get("log.md") + b"theirs\n")
    assert await rig.once() == {}
    assert rig.agreed() == {"log.md": b"FIRST\nhalf a line\ntheirs\nwhile stopped\n"}
    assert {type(op) for op in sent} == {Append}
    assert sorted(os.listdir(rig / ".brainfs")) == [".gitignore", "folder.json"]


async def test_an_open_log_is_followed_where_nothing_shows_that_it_is_open(
    rig, autojump_clock, use_fallbacks
):
    use_fallbacks()
    await rig.start_with({"log.md": TEXT})
    with (rig / "log.md").open("ab", buffering=0) as log:
        rig.server.set("log.md", THEIRS)
        assert await rig.once() == {}
        log.write(b"ours\n")
        assert await rig.once() == {}
    assert rig.agreed() == {"log.md": THEIRS + b"ours\n"}


async def test_a_file_that_is_being_written_waits_and_blocks_no_other(rig, autojump_clock):
    await rig.start_with({"old.md": TEXT})
    with (rig / "new.md").open("wb", 0) as new, (rig / "old.md").open("wb", 0) as old:
        new.write(b"half\n")
        old.write(THEIRS)
        for name in ("done.md", ".done.md.swp", "done.md~", "#done.md#"):
            rig.put(name, b"done\n")
        assert sorted(await rig.once()) == ["new.md", "old.md"]
        assert rig.stored() == {"old.md": TEXT, "done.md": b"done\n"}
        new.write(b"whole\n")
    assert await rig.once() == {}
    assert rig.stored() == {"old.md": THEIRS, "done.md": b"done\n", "new.md": b"half\nwhole\n"}


async def test_a_reader_keeps_the_version_that_it_opened_and_the_file_its_mode(rig, autojump_clock):
    await rig.start_with({"a.md": TEXT})
    (rig / "a.md").chmod(0o600)
    with (rig / "a.md").open("rb", 0) as reader:
        start = reader.read(4)
        rig.server.set("a.md", b"something else\n")
        assert await rig.once() == {}
        assert start + reader.read() == TEXT
    assert rig.agreed() == {"a.md": b"something else\n"}
    assert stat.S_IMODE((rig / "a.md").stat().st_mode) == 0o600


@pytest.mark.parametrize("save", [Rig.put, Rig.replace])
@pytest.mark.parametrize(
    ("between", "saved", "result"),
    [
        (None, b"ONE\ntwo\nthree\n", b"ONE\ntwo\nthree\ntheirs\n"),
        ("backup", b"ONE\ntwo\nthree\n", b"ONE\ntwo\nthree\ntheirs\n"),
        ("read", b"ONE\ntwo\nthree\n", b"ONE\ntwo\nthree\n"),
        (None, TEXT, TEXT),
        (None, b"all new\n", b"all new\n"),
    ],
)
async def test_a_save_is_merged_only_with_what_nobody_has_read(
    rig, autojump_clock, save, between, saved, result
):
    await rig.start_with({"a.md": TEXT})
    async with rig.running(watch=True) as attachment:
        rig.server.set("a.md", THEIRS)
        await attachment.sync()
        if between == "backup":
            rig.put("a.md~", b"")
        if between:
            assert (rig / "a.md").read_bytes() == THEIRS
        await attachment.sync()
        save(rig, "a.md", saved)
        await attachment.sync()
    assert rig.server.get("a.md") == (rig / "a.md").read_bytes() == result


@pytest.mark.parametrize("is_read", [False, True])
async def test_while_it_is_stopped_the_atime_tells_what_was_read(
    rig, autojump_clock, either_system, is_read
):
    await rig.start_with({"a.md": TEXT})
    rig.server.set("a.md", THEIRS)
    assert await rig.once() == {}
    if is_read:
        (rig / "a.md").read_bytes()
    rig.put("a.md", b"ONE\ntwo\nthree\n")
    assert await rig.once() == {}
    is_merged = rig.attachment._disk.abilities.shows_reads and not is_read
    assert rig.agreed() == {"a.md": b"ONE\ntwo\nthree\n" + b"theirs\n" * is_merged}


async def test_links_modes_and_empty_folders_travel(rig, autojump_clock, tmp_path):
    other = Rig(tmp_path / "other", rig.server)
    rig.put("run.sh", b"true\n")
    (rig / "run.sh").chmod(0o755)
    (rig / "empty/inner").mkdir(parents=True)
    (rig / "link").symlink_to("run.sh")
    assert await rig.once() == await other.once() == {}
    assert os.access(other / "run.sh", os.X_OK) and (other / "empty/inner").is_dir()
    assert os.readlink(other / "link") == "run.sh"
    (other / "run.sh").chmod(0o644)
    (other / "empty/inner").rmdir()
    (other / "link").unlink()
    (other / "link").symlink_to("empty")
    rig.put("run.sh", b"false\n")
    assert await other.once() == await rig.once() == await other.once() == {}
    for side in (rig, other):
        assert not os.access(side / "run.sh", os.X_OK) and os.listdir(side / "empty") == []
        assert os.readlink(side / "link") == "empty" and side.files() == {"run.sh": b"false\n"}


async def test_files_and_folders_take_each_others_names(rig, autojump_clock):
    await rig.start_with({"a": TEXT, "b/1": b"1\n", "c": TEXT * 2, "d/2": b"2\n", "z": b""})
    (rig / "a").unlink()
    rig.put("a/3", b"3\n")
    rig.server.set("b/1", None)
    rig.server.set("b", b"4\n")
    rig.put("e", b"5\n")
    rig.server.set("e/6", b"6\n")
    rig.put("f/7", b"7\n")
    rig.server.set("f", b"8\n")
    assert await rig.once() == {}
    assert rig.agreed() == {
        "a/3": b"3\n",
        "b": b"4\n",
        "c": TEXT * 2,
        "d/2": b"2\n",
        "z": b"",
        "e!": b"5\n",
        "e/6": b"6\n",
        "f/7": b"7\n",
        "f!": b"8\n",
    }


async def test_nothing_leads_a_read_or_a_write_outside_the_folder(rig, autojump_clock, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    (outside / "secret").write_bytes(b"secret\n")
    rig.put(".brainfsignore", b"/private\n")
    for name in ("out", "private"):
        (rig / name).symlink_to(outside)
    links = {"absolute": bytes(outside), "climbs": b"../outside", "through": b"private/secret"}
    entries = {path: SidecarEntry("link", target) for path, target in links.items()}
    rig.server.set(SIDECAR, Sidecar().lines_for(entries))
    for path in ("out/planted", "private/planted", ".brainfs/folder.json", "d/.BRAINFS/x"):
        rig.server.set(path, b"planted\n")
    assert (await rig.once()).keys() == links.keys()
    assert os.listdir(outside) == ["secret"] and b"secret\n" not in rig.stored().values()
    assert not any(os.path.lexists(rig / path) for path in (*links, "d/.BRAINFS"))
    assert (rig / ".brainfs/folder.json").read_bytes() != b"planted\n"


async def test_a_file_that_cannot_be_synced_is_listed_and_blocks_no_other(rig, autojump_clock):
    for name in ("back\\slash", os.fsdecode(b"\xff.md"), "large", "fine.md"):
        rig.put(name, b"text\n")
    os.truncate(rig / "large", MAX_FILE_SIZE + 1)
    os.mkfifo(rig / "fifo")
    problems = await rig.once()
    assert "backslash" in problems.pop("back\\slash")
    assert "UTF-8" in problems.pop(os.fsdecode(b"\xff.md"))
    assert problems == {"large": "it is larger than 256 MiB"}
    assert rig.stored() == {"fine.md": b"text\n"}


async def test_a_read_only_folder_keeps_its_changes_and_sends_none(rig, autojump_clock):
    await rig.start_with({"a.md": TEXT, "b.md": TEXT})
    rig.settings["read_only"] = True
    rig.put("a.md", b"ours\n")
    for path in ("a.md", "b.md"):
        rig.server.set(path, THEIRS)
    assert "read-only" in (await rig.once())["a.md"]
    assert rig.files() == {"a.md": b"ours\n", "b.md": THEIRS}
    assert rig.stored() == {"a.md": THEIRS, "b.md": THEIRS}


@pytest.mark.parametrize(
    "patterns",
    [
        b"*.ini\n!keep.ini\n/top\nbuild/\n",
        b"\xef\xbb\xbf*.ini\r\n!keep.ini\r\n/top\r\n# \xff\r\n\\\r\n[z-a]\r\n!\r\n**/build/  ",
    ],
)
async def test_the_ignore_file_has_gitignores_syntax(rig, autojump_clock, patterns):
    kept = ["keep.ini", "d/top", "d/build"]
    for path in (*kept, "a.ini", "d/b.ini", "top", "e/build/keep.ini"):
        rig.put(path, b"")
    await rig.start_with({".brainfsignore": patterns, "theirs.ini": b""})
    assert sorted(rig.stored()) == sorted([*kept, ".brainfsignore", "theirs.ini"])
    assert not (rig / "theirs.ini").exists()


async def test_the_brains_ignore_file_does_not_let_ours_slip_out(rig, autojump_clock):
    rig.put(".brainfsignore", b"secret\n")
    rig.put("secret", b"secret\n")
    await rig.start_with({".brainfsignore": b"*.tmp\n"})
    assert await rig.once() == {}
    assert sorted(rig.server.get(".brainfsignore").split()) == [b"*.tmp", b"secret"]
    assert list(rig.stored()) == [".brainfsignore"]


async def test_our_ignore_patterns_keep_their_order_behind_the_brains(rig, autojump_clock):
    rig.put(".brainfsignore", b"!secret\ns*\n")
    rig.put("secret", b"secret\n")
    await rig.start_with({".brainfsignore": b"s*\n*.tmp"})
    assert await rig.once() == {}
    assert rig.stored() == {".brainfsignore": b"*.tmp\n!secret\ns*\n"}


@pytest.mark.in_memory
async def test_a_pass_with_nothing_to_do_reads_no_content(rig, autojump_clock, monkeypatch):
    rig.put("ours/a.md", TEXT)
    await rig.start_with({"theirs/b.md": TEXT})
    for owner, name in ((FolderDisk, "_read"), (flaky.FlakyStore, "read")):
        monkeypatch.delattr(owner, name)
    monkeypatch.setattr("brainfs.engine.data.blobs.Blob.read", None)
    assert await rig.once() == {}


@pytest.mark.in_memory
async def test_a_first_pass_lists_once_and_reads_each_file_once(rig, autojump_clock, monkeypatch):
    """It takes several batches, and the cache has no room for those that are loaded ahead."""
    monkeypatch.setattr("brainfs.folder.reconciler._BATCH_FILES", 3)
    rig.settings["cache_size"] = 4096
    files = {f"{number:02}.md": b"%d\n" % number for number in range(20)}
    for path, data in files.items():
        rig.server.set(path, data)
    walks, reads = [], []
    walk, store = flaky.FlakyStore.walk, BlobPool.store
    monkeypatch.setattr(flaky.FlakyStore, "walk", lambda *a: walks.append(a[1]) or walk(*a))
    monkeypatch.setattr(BlobPool, "store", lambda *a: reads.append(a[1]) or store(*a))
    async with rig.running(watch=True) as attachment:
        await attachment.sync()
        assert (walks, sorted(reads)) == ([""], sorted(files.values()))
    assert rig.files() == files
