"""What is timed. Each workload checks its own result."""

import contextlib
import filecmp
import functools
import os
import random
import shlex
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from typing import NamedTuple

import httpx
import trio

from brainfs.engine.journal.pending import DELAY
from brainfs.stores.base import Bytes
from brainfs.stores.ops import Delete, Write
from tests.bench.notes import NEEDLE, make_notes, write_notes
from tests.bench.systems import Floor
from tests.support.mounts import HttpfsMount, sh
from tests.support.relay import Relay
from tests.support.servers import BRAINFS, ROOT, free_port, wait_for

# Longer than the stat cache lasts.
PAUSE = 1.3


class Sample(NamedTuple):
    seconds: float
    requests: float = 0
    # What the mount's own process spent, in seconds.
    cpu: float = 0


class Samples:
    def __init__(self, system):
        self.system = system
        self._taken = defaultdict(list)

    @contextlib.contextmanager
    def timing(self, name):
        system = self.system
        requests, cpu, began = system.requests, system.cpu, time.monotonic()
        yield
        seconds = time.monotonic() - began
        self._taken[name].append(Sample(seconds, system.requests - requests, system.cpu - cpu))

    def medians(self, start_times=None):
        taken = self._taken | {"start": list(map(Sample, start_times or self.system.start_times))}
        return {
            name: Sample(*map(statistics.median, zip(*samples, strict=True)))
            for name, samples in taken.items()
            if samples
        }


def _search(system, samples, path, name, command):
    with samples.timing(name):
        found = sh(f"{command} -l {NEEDLE} .", path, timeout=900).stdout
    expected = (f"./{path}" for path, text in system.notes.items() if NEEDLE.encode() in text)
    assert sorted(found.split()) == sorted(expected)


def first_find(system, samples):
    with system.mounted() as path, samples.timing("first find"):
        found = sh("find . -type f -name '*.md'", path, timeout=900).stdout.split()
    assert len(found) == len(system.notes)


def first_rg(system, samples):
    with system.mounted() as path:
        _search(system, samples, path, "first rg", "rg")


def first_cat(system, samples):
    names = random.Random(1).sample(list(system.notes), len(system.notes))
    (order := system.folder / "order").write_text("\n".join(names))
    with system.mounted() as path, samples.timing("first cat, in random order"):
        size = sh('xargs cat < "$ORDER" | wc -c', path, timeout=900, ORDER=order).stdout
    assert int(size) == sum(map(len, system.notes.values()))


def in_turn(*steps):
    """One mount for all of `steps`, which begin as soon as it is there."""

    def workload(system, samples):
        with system.mounted() as path:
            for step in steps:
                step(system, samples, path)

    return workload


def fetched(system, samples, path):
    system.mount.run("fetch")


def first_grep(system, samples, path):
    _search(system, samples, path, "first grep -r", "grep -r")


def first_parallel_rg(system, samples, path):
    _search(system, samples, path, "first rg -j16", "rg -j16")


def grep_again(system, samples, path):
    for _ in range(2 if len(system.notes) < 10_000 else 1):
        time.sleep(PAUSE)
        _search(system, samples, path, "grep -r again", "grep -r")


def cat_after_pause(system, samples, path):
    for name in random.Random(2).sample(list(system.notes), 3):
        time.sleep(PAUSE)
        with samples.timing("cat after a pause"):
            text = (path / name).read_bytes()
        assert text == system.notes[name]


def save(system, samples, path):
    """Rewrite a note that was just read, with `fsync`, until the server has the text."""
    for name in list(system.notes)[:: max(len(system.notes) // 5, 1)]:
        system.notes[name] = text = (path / name).read_bytes() + b"\nedited"
        time.sleep(0.1)
        with samples.timing("save with fsync"):
            with open(path / name, "wb", buffering=0) as file:
                file.write(text)
                os.fsync(file)
            system.wait_until_stored({name: len(text)})
        time.sleep(0.2)


def copy_and_remove(system, samples, path):
    notes = make_notes(min(500, len(system.notes)))
    write_notes(source := system.folder / "source", notes)
    with samples.timing("cp -r"):
        sh('cp -r "$SOURCE" copy', path, timeout=900, SOURCE=source)
        system.wait_until_stored({f"copy/{name}": len(text) for name, text in notes.items()})
    time.sleep(PAUSE)
    assert system.stored_files("copy") == notes
    with samples.timing("rm -r"):
        sh("rm -r copy", path, timeout=900)
        system.wait_until_stored({f"copy/{name}": None for name in notes})
    system.settle()
    assert not system.stored_files("copy")
    system.remove_empty("copy")


def _without_a_mount(system, work):
    async def run():
        store = system.catalog().open(system.backend.brain.name)
        await store.check()
        await work(store)
        await store.aclose()

    system.pid = None
    trio.run(run)


def bare_listing(system, samples):
    async def work(store):
        await store.walk("")
        with samples.timing("one listing, without a mount"):
            assert len(await store.walk("")) == len(system.notes)

    _without_a_mount(system, work)


def bare_commits(system, samples):
    """What the store alone takes over `cp -r`, a save and `rm -r`, each as one commit.

    Where a mount sets aside what it replaces, the last two are timed with and without that.
    """
    notes = make_notes(min(500, len(system.notes)))

    async def work(store):
        await store.check()
        can_guard = store.guard and not store.traits.conditional

        async def timed(name, ops):
            if "set aside" in name:
                await store.guard.begin([], store.check)
            with samples.timing(name):
                await store.commit(ops, reason="", author="", key=f"{time.monotonic_ns():x}")

        for how in ("", ", set aside") if can_guard else ("",):
            folder = f"bare-{time.monotonic_ns()}"
            paths = [f"{folder}/{path}" for path in notes]
            texts = map(Bytes, notes.values())
            await timed("cp -r", [Write(*pair, None) for pair in zip(paths, texts, strict=True)])
            entries = await store.walk(folder)
            assert sorted(entry.path for entry in entries) == paths
            for entry in entries[:5]:
                await timed(f"save{how}", [Write(entry.path, Bytes(b"x"), entry)])
            await timed(f"rm -r{how}", [Delete(path) for path in paths])
            assert not await store.walk(folder)

    _without_a_mount(system, work)


def ideal_copy(system, samples):
    """The least that `cp -r` can take through pyfuse3, on the cores that the store runs on too.

    It copies to a filesystem that does nothing, while a client that does nothing else sends the
    files. That client keeps a mount's two rules: it waits out the delay after the first `close`,
    and it lists before a commit where the store cannot check it. It needs two commits, since `cp`
    has not finished by the first, and waiting for that would take longer.
    """
    notes = make_notes(min(500, len(system.notes)))
    write_notes(source := system.folder / "source", notes)
    ops = [Write(f"copy/{path}", Bytes(text), None) for path, text in notes.items()]
    copy = functools.partial(sh, 'cp -r "$SOURCE" copy', SOURCE=source)

    async def work(store):
        with samples.timing("cp -r at best"):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.to_thread.run_sync, copy, path)
                await trio.sleep(DELAY)
                for part in (ops[: len(ops) // 4], ops[len(ops) // 4 :]):
                    if not store.traits.conditional:
                        await store.children("copy", "")
                    await store.commit(part, reason="", author="")
        assert len(await store.walk("copy")) == len(notes)
        await store.commit([Delete(op.path) for op in ops], reason="", author="")

    folder = system.folder / f"floor-{time.monotonic_ns()}"
    with Floor(folder, {}, 0) as floor, floor.mounted() as path:
        _without_a_mount(system, work)
    system.remove_empty("copy")


def remote_change(system, samples, path):
    """From the server's reply to another writer until a read here returns the new text."""
    name = next(iter(system.notes))
    for number in range(7):
        (path / name).read_bytes()
        time.sleep(0.2)
        system.backend.brain.put(name, text := b"changed %d" % number)
        with samples.timing("remote commit to cat"):
            wait_for(lambda: (path / name).read_bytes() == text, 60, 0.002)
    system.backend.brain.put(name, system.notes[name])


def idle(system, samples, path):
    for command in (["search", NEEDLE], ["log"]):  # These wait for the index and for history.
        sh(shlex.join([*BRAINFS, *command]), path)
    time.sleep(5)
    with samples.timing("idle"):
        time.sleep(5)


def large_file(system, samples):
    source = system.folder / "large"
    with source.open("wb") as file:
        for _ in range(256):
            file.write(os.urandom(1024 * 1024))
    with system.mounted() as path, samples.timing("256 MiB in"):
        sh('cp "$SOURCE" large; sync large', path, timeout=900, SOURCE=source)
    with system.mounted() as path, samples.timing("256 MiB out"):
        sh('cmp "$SOURCE" large', path, timeout=900, SOURCE=source)
    assert filecmp.cmp(source, system.stored / "large", shallow=False)


def httpfs_listing(folder, rtt, repeats):
    """Medians for `ls -l` of 200 entries, and for 200 HEAD requests one after the other."""
    port = free_port()
    command = [sys.executable, ROOT / "tests" / "support" / "httpfs_app.py"]
    quiet = subprocess.DEVNULL
    app = subprocess.Popen(
        command, env=os.environ | {"PORT": str(port)}, stdout=quiet, stderr=quiet
    )
    listed, serial = [], []
    try:
        with (
            Relay(f"http://127.0.0.1:{port}", rtt) as relay,
            httpx.Client(trust_env=False) as client,
        ):
            time.sleep(1.5)
            for run in range(repeats):
                with contextlib.closing(
                    HttpfsMount(folder / f"h{run}", "", "--url", relay.url)
                ) as mount:
                    mount.start()
                    began = time.monotonic()
                    assert len(mount.sh("ls -l many").stdout.splitlines()) == 201
                    listed.append(time.monotonic() - began)
                began = time.monotonic()
                for number in range(200):
                    client.head(f"{relay.url}/many/{number}").raise_for_status()
                serial.append(time.monotonic() - began)
    finally:
        app.kill()
        app.wait()
    return statistics.median(listed), statistics.median(serial)
