"""What is particular to brains in a local folder."""

import contextlib
import errno
import itertools
import os
import subprocess
from types import SimpleNamespace

import pytest
import trio

from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict, Invalid, NotFound, StoreError
from brainfs.stores.local import LocalStore
from brainfs.stores.local.versions import entry_of
from brainfs.stores.ops import Append, Delete, Rename, Write
from brainfs.system import files
from tests.support import forked
from tests.support.mounts import clean_env, tree

BEFORE = {"keep/edit": b"old", "log": b"1", "gone/f": b"g", "from": b"m", "to": b"t", "x": b"file"}
AFTER = {"keep/edit": b"new", "log": b"12", "to": b"m", "new/f": b"n", "gone": b"file", "x/y": b"y"}
# Dies without any clean-up before its Nth change to the disk.
VICTIM = """
import os, pathlib, sys, trio
from brainfs.stores.base import Bytes
from brainfs.stores.local import LocalStore
try:
    from brainfs.stores.ops import Append, Delete, Rename, Write
except ImportError:  # It runs under the last release too.
    from brainfs.stores.base import Append, Delete, Rename, Write

left = int(sys.argv[2])
def hook(event, arguments):
    global left
    left -= event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link")
    if left < 0:
        os._exit(9)
ops = [Write("keep/edit", Bytes(b"new")), Append("log", Bytes(b"2")), Delete("gone/f"), Delete("x"),
       Rename("to", "from"), Write("new/f", Bytes(b"n"), None), Write("gone", Bytes(b"file")),
       Write("x/y", Bytes(b"y"))]
store = LocalStore(pathlib.Path(sys.argv[1]), "b")
sys.addaudithook(hook)
trio.run(lambda: store.commit(ops, reason="", author=""))
"""

pytestmark = pytest.mark.usefixtures("either_system")


async def filled(root):
    store = LocalStore(root, "b")
    await store.create()
    await store.commit([Write(p, Bytes(data)) for p, data in BEFORE.items()], reason="", author="")
    return store


async def test_a_batch_is_all_or_nothing_wherever_it_is_killed(tmp_path):
    outcomes = []
    for step in itertools.count():
        store = await filled(root := tmp_path / str(step))
        died = forked.python(VICTIM, root, step, env=clean_env())
        await store.check()
        outcomes.append(tree(root / "brains" / "b"))
        assert outcomes[-1] in (BEFORE, AFTER), step
        if died.returncode != 9:
            break
    assert outcomes.count(BEFORE) > 10
    assert outcomes[-2:] == [AFTER, AFTER]


async def test_a_failing_batch_changes_nothing(tmp_path):
    store = await filled(tmp_path)
    with pytest.raises(NotFound):
        await store.commit([Write("log", Bytes(b"x")), Delete("missing")], reason="", author="")
    assert tree(tmp_path / "brains" / "b") == BEFORE


@pytest.mark.parametrize("release", ["5.7.19", "6.1.0-18-amd64"])
async def test_a_large_batch_is_synced_before_any_file_is_in_place(tmp_path, monkeypatch, release):
    store, brain = await filled(tmp_path), tmp_path / "brains" / "b"
    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(release=release))
    synced, most_open, fsync = set(), 0, os.fsync
    open_before = len(os.listdir("/proc/self/fd"))

    def noting(descriptor):
        nonlocal most_open
        most_open = max(most_open, len(os.listdir("/proc/self/fd")) - open_before)
        if not (brain / "many").exists():
            synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    def noting_all(folder):
        assert release != "5.7.19", "that kernel would keep a failed write to itself"
        synced.update(os.stat(name, dir_fd=folder).st_ino for name in os.listdir(folder))

    monkeypatch.setattr(os, "fsync", noting)
    monkeypatch.setattr(files, "sync_filesystem", noting_all)
    await store.commit([Write(f"many/{n}", Bytes(b"x")) for n in range(300)], reason="", author="")
    made = {file.stat().st_ino for file in (brain / "many").iterdir()}
    assert (len(made), made - synced) == (300, set())
    assert most_open < 100


@pytest.mark.parametrize("release", ["5.7.19", "6.1.0-18-amd64"])
async def test_a_move_of_many_folders_is_synced_before_it_commits(tmp_path, monkeypatch, release):
    store, brain, synced = await filled(tmp_path), tmp_path / "brains" / "b", set()
    await store.commit([Write(f"old/{n}/f", Bytes(b"x")) for n in range(70)], reason="", author="")

    def note(inodes):
        if (brain / "new/69/f").exists() and any(brain.glob("*/undo.json")):
            synced.update(inodes)

    def folders():
        return {path.stat().st_ino for top in ("old", "new") for path in brain.glob(f"{top}/**")}

    monkeypatch.setattr(os, "uname", lambda: SimpleNamespace(release=release))
    monkeypatch.setattr(os, "fsync", lambda descriptor: note([os.fstat(descriptor).st_ino]))
    monkeypatch.setattr(files, "sync_filesystem", lambda _: note(folders()))
    await store.commit(
        [Rename(f"new/{n}/f", f"old/{n}/f") for n in range(70)], reason="", author=""
    )
    assert (len(folders()), folders() - synced) == (142, set())


@pytest.mark.parametrize("more", [0, 300])
async def test_a_batch_that_cannot_be_synced_changes_nothing(tmp_path, monkeypatch, more):
    def failing(_):
        raise OSError(errno.EIO, "the disk is failing")

    store = await filled(tmp_path)
    monkeypatch.setattr(os, "fsync", lambda _: None if more else failing(_))
    monkeypatch.setattr(files, "sync_filesystem", failing)
    monkeypatch.setattr(files, "syncs_as_a_whole", lambda _: True)
    writes = [Write(path, Bytes(b"x")) for path in (*BEFORE, *map(str, range(more)))]
    with pytest.raises(StoreError, match="the disk is failing"):
        await store.commit(writes, reason="", author="")
    assert tree(tmp_path / "brains" / "b") == BEFORE


@pytest.mark.parametrize("brain", ["", ".", "..", "../x", "a/b", "/etc", "a\\b", "a\0"])
def test_no_brain_id_leads_outside(tmp_path, brain):
    with pytest.raises(Invalid):
        LocalStore(tmp_path, brain)


async def test_no_symlink_leads_outside(tmp_path):
    store = await filled(tmp_path)
    (outside := tmp_path / "outside").mkdir()
    (outside / "secret").write_text("s")
    os.symlink(outside, tmp_path / "brains/b/folder")
    os.symlink(outside / "secret", tmp_path / "brains/b/link")
    os.mkfifo(tmp_path / "brains/b/pipe")
    assert {entry.path for entry in await store.walk("")} == set(BEFORE)
    assert await store.children("folder") == []
    for path in ("folder/secret", "link", "pipe"):
        with pytest.raises(NotFound):
            await store.read_bytes(path)
        for op in (Write(path, Bytes(b"x")), Delete(path)):
            with pytest.raises(StoreError):
                await store.commit([op], reason="", author="")
    assert tree(outside) == {"secret": b"s"}


async def test_changes_on_the_disk_are_announced(tmp_path, nursery):
    store = await filled(tmp_path)
    send, receive = trio.open_memory_channel(100)
    nursery.start_soon(store.watch, lambda event: send.send_nowait((event.kind, event.path)))
    with trio.fail_after(20):
        assert await receive.receive() == ("ready", "")
        os.rename(tmp_path / "brains/b/keep", tmp_path / "brains/b/moved")
        heard = {await receive.receive(), await receive.receive()}
        assert heard == {("deleted", "keep/edit"), ("created", "moved/edit")}
        (tmp_path / "brains/b/moved/edit").write_text("edited")
        assert await receive.receive() == ("updated", "moved/edit")


async def commit(store, *ops, key=""):
    return await store.commit(ops, reason="", author="", key=key)


async def test_a_key_is_kept_exactly_when_its_batch_lands_wherever_it_is_killed(tmp_path):
    victim = VICTIM.replace('author=""', 'author="", key="k"')
    for step in itertools.count():
        store = await filled(root := tmp_path / str(step))
        died = forked.python(victim, root, step, env=clean_env())
        await commit(store, Append("log", Bytes(b"2")), key="k")
        assert await store.read_bytes("log") == b"12", step
        if died.returncode != 9:
            break


async def test_a_tag_changes_with_every_write_however_it_is_disguised(tmp_path):
    store, file = await filled(tmp_path), tmp_path / "brains/b/log"
    tags, times = [(await store.stat("log")).tag], file.stat()
    for number in range(50):
        file.write_bytes(b"%d" % (number % 10))
        if number % 2:
            os.utime(file, ns=(times.st_atime_ns, times.st_mtime_ns))
        tags.append((await store.stat("log")).tag)
    assert len(set(tags)) == len(tags)
    assert (await store.stat("log")).tag == tags[-1]


def test_a_file_written_within_the_present_tick_has_no_lasting_tag():
    info = SimpleNamespace(st_ino=1, st_size=1, st_mtime_ns=5001, st_ctime_ns=5001)
    assert entry_of("f", info, 5001) != entry_of("f", info, 5001)
    assert entry_of("f", info, 5002) == entry_of("f", info, 9000)


def add_line(file, line=b"+theirs"):
    with file.open("ab") as stream:
        stream.write(line)


def swap_in(file):
    file.with_name("t").write_bytes(b"theirs")
    file.with_name("t").replace(file)


@pytest.mark.parametrize(
    ("path", "before", "after", "expected"),
    [
        ("log", add_line, None, b"1+theirs"),
        ("log", swap_in, None, b"theirs"),
        ("log", lambda file: file.write_bytes(b"theirs"), None, b"theirs"),
        ("log", add_line, lambda file: add_line(file, b"+more"), b"1+theirs+more"),
        ("new", add_line, None, b"+theirs"),
    ],
)
async def test_what_another_program_writes_at_the_very_moment_is_kept(
    tmp_path, monkeypatch, path, before, after, expected
):
    store, file = await filled(tmp_path), tmp_path / "brains/b" / path
    call = "exchange" if file.exists() else "rename_new"
    rename = getattr(files, call)

    def racing(*arguments):
        monkeypatch.setattr(files, call, rename)
        before(file)
        done = rename(*arguments)
        if after:
            after(file)
        return done

    seen = await store.stat(path) if file.exists() else None
    monkeypatch.setattr(files, call, racing)
    with pytest.raises(Conflict):
        await commit(store, Write(path, Bytes(b"ours"), seen), Append("to", Bytes(b"+")))
    assert tree(tmp_path / "brains/b") == BEFORE | {path: expected}


async def test_rewrites_lose_no_line_of_a_shell_that_appends(tmp_path):
    store = await filled(tmp_path)
    await commit(store, Write("log", Bytes(b"title\n")))
    script = "for i in $(seq 300); do echo $i >> log; sleep 0.00$((i % 10)); done"
    shell, rewrites = subprocess.Popen(["bash", "-c", script], cwd=store.location), 0
    while shell.poll() is None or not rewrites:
        pieces = []
        if seen := await store.read("log", pieces.append):
            text = b"t%d\n" % rewrites + b"".join(pieces).partition(b"\n")[2]
            with contextlib.suppress(Conflict):
                await commit(store, Write("log", Bytes(text), seen))
                rewrites += 1
    assert sorted(map(int, (await store.read_bytes("log")).split()[1:])) == list(range(1, 301))


async def test_a_line_added_after_a_kill_is_kept_and_the_repeat_lands_once(tmp_path):
    victim = VICTIM.replace('author=""', 'author="", key="k"').replace('"os.link"', '"os.utime"')
    logs = set()
    for step in itertools.count():
        store = await filled(root := tmp_path / str(step))
        died = forked.python(victim, root, step, env=clean_env())
        add_line(root / "brains/b/log", b"+")
        await store.check()
        found = tree(store.location)
        assert found in (BEFORE | {"log": b"1+"}, AFTER | {"log": b"12+"}), step
        await commit(store, Append("log", Bytes(b"2")), key="k")
        logs.add(await store.read_bytes("log"))
        if died.returncode != 9:
            break
    assert logs == {b"1+2", b"12+"}
