"""The systems under test. Each serves a folder of notes behind the relay, and mounts it afresh."""

import contextlib
import ctypes
import itertools
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import trio
from msgspec.structs import replace

from brainfs.daemon import mounts
from brainfs.stores.k2v.blobs import new_id
from brainfs.stores.k2v.client import Insert
from brainfs.stores.k2v.layout import FORMAT, K2vVersion, Partitions, Ref
from brainfs.stores.tasks import gather
from tests.bench.notes import write_notes
from tests.support import backends
from tests.support.garage import Garage
from tests.support.mounts import Mount, children, force_unmount, tree
from tests.support.relay import Relay
from tests.support.servers import ROOT, OwnServer, Server, free_port, is_listening, wait_for

RELEASE = "cfe0663"
# 1.73 takes over twice as long on a repeated search, which would flatter brainfs.
LEAST_RCLONE = (1, 75)


def own_megabytes(pid):
    """The peak resident memory of one process."""
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6


def peak_megabytes(pid):
    """That of a process and its children."""
    return own_megabytes(pid) + sum(map(peak_megabytes, children(pid)))


def cpu_seconds(pid):
    clock = ctypes.c_int()
    assert ctypes.CDLL(None).clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
    return time.clock_gettime(clock.value)


def cpu_ticks():
    """Those that a virtual machine's host has withheld, and all. A few percent spoil a run."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[7], sum(ticks)


def _size(file):
    with contextlib.suppress(FileNotFoundError):
        return os.stat(file).st_size


class System(contextlib.ExitStack):
    """`stored` is where the server keeps the files, and `pid` is the mount's process."""

    relay = pid = None

    def __init__(self, folder, notes, rtt):
        super().__init__()
        self.folder, self.notes, self.rtt = folder, dict(notes), rtt
        self.stored = folder / "stored"
        self.peak = 0
        self.start_times = []
        self._numbers = itertools.count()

    def __enter__(self):
        super().__enter__()
        try:
            self.serve()
        except BaseException:
            self.close()
            raise
        return self

    def serve(self):
        write_notes(self.stored, self.notes)

    @property
    def requests(self):
        return self.relay.requests if self.relay else 0

    @property
    def cpu(self):
        return cpu_seconds(self.pid) if self.pid else 0

    def wait_until_stored(self, sizes):
        """Until the server's disk has files of these sizes, or none for None.

        It sleeps on the first file that is not so yet, which costs one `stat` every 4 ms.
        """
        for path, size in sizes.items():
            wait_for(lambda: _size(f"{self.stored}/{path}") == size, 900, 0.004)  # noqa: B023

    def stored_files(self, folder):
        return tree(self.stored / folder) if (self.stored / folder).exists() else {}

    def remove_empty(self, folder):
        """Some servers keep a folder without files, and the next round should begin as this did."""
        for path, _, _ in os.walk(self.stored / folder, topdown=False):
            os.rmdir(path)

    def settle(self):
        """Let the mount finish what it does after a change is stored."""

    def _spawn(self, stack, *command):
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet, cwd=ROOT)
        stack.callback(process.wait)
        stack.callback(process.kill)
        return process

    @contextlib.contextmanager
    def _mounted_by(self, command):
        folder = self.folder / f"m{next(self._numbers)}"
        (path := folder / "mnt").mkdir(parents=True)
        with contextlib.ExitStack() as stack:
            stack.callback(force_unmount, path)
            began = time.monotonic()
            self.pid = self._spawn(stack, *command(folder, path)).pid
            wait_for(lambda: mounts.find(str(path)), interval=0.005)
            os.stat(path)
            self.start_times.append(time.monotonic() - began)
            yield path
            self.peak = max(self.peak, peak_megabytes(self.pid))


class Floor(System):
    seconds = 1

    def mounted(self, read_only=False):
        command = [sys.executable, "-m", "tests.bench.floor", self.stored]
        return self._mounted_by(lambda _, path: [*command, path, self.seconds, *["ro"] * read_only])


class FloorWithLookups(Floor):
    """Each name has expired by the time that a program opens it."""

    seconds = 0


class Brainfs(System):
    """On the TS server."""

    server = Server

    def serve(self):
        self.running = server = self.enter_context(self.server(self.folder / "server"))
        self.relay = self.enter_context(Relay(server.url, self.rtt))
        self.backend = backends.on_server(server, self.relay.url)
        self.stored = server.root / "brains" / self.backend.source
        write_notes(self.stored, self.notes)

    def environment(self):
        return self.backend.env

    def catalog(self):
        return self.backend.catalog()

    def settle(self):
        self.mount.sync()

    @contextlib.contextmanager
    def mounted(self, read_only=False):
        folder, backend = self.folder / f"m{next(self._numbers)}", self.backend
        arguments = [*backend.arguments, *["--read-only"] * read_only]
        self.mount = Mount(folder, backend.source, *arguments, env=self.environment())
        with contextlib.closing(self.mount) as mount:
            self.pid = mount.start().pid
            self.start_times.append(mount.start_seconds)
            yield mount.path
            self.peak = max(self.peak, peak_megabytes(mount.pid))
        mount.check_log()


class OnServe(Brainfs):
    server = OwnServer


class OnDisk(Brainfs):
    def serve(self):
        self.backend = backends.on_disk(self.folder / "home")
        self.stored = self.backend.brain.folder
        write_notes(self.stored, self.notes)


class OnGarage(Brainfs):
    def serve(self):
        self.cluster = cluster = self.enter_context(Garage(self.folder / "garage"))
        self.relay = self.enter_context(Relay(cluster.url, self.rtt))
        self.backend = backends.on_k2v(cluster)
        self.backend.arguments = ["--url", self.relay.url]
        trio.run(self._fill)

    async def _fill(self):
        """The keys that a reader needs, without a commit's checks or the rows that `gc` uses."""
        catalog = backends.k2v_catalog(self.cluster)
        partitions = Partitions.of(self.backend.brain.name)

        async def insert(paths):
            puts = []
            for path in paths:
                ref = Ref(new_id(), len(text := self.notes[path]))
                version = K2vVersion(FORMAT, path, new_id(), 17 * 10**17, "bench", (ref,), new_id())
                version = replace(version, lineage=("",), parent=())
                (key,) = ref.chunk_keys
                puts += [
                    Insert(partitions.blob, key, None, text),
                    Insert(partitions.tree, path, None, version.encode()),
                ]
            await catalog.client.insert_batch(puts)

        paths = list(self.notes)
        await gather(insert, [paths[n : n + 500] for n in range(0, len(paths), 500)], 3)
        await catalog.aclose()

    def catalog(self):
        return backends.k2v_catalog(self.cluster, urls=[self.relay.url])

    def wait_until_stored(self, sizes):
        """Garage has no files to look at, so this waits for its acknowledgement."""
        self.mount.sync()

    def stored_files(self, folder):
        async def read(store):
            return await store.read_many(await store.walk(folder))

        files = self.backend.brain.call(read)
        return {path.removeprefix(f"{folder}/"): text for path, text in files.items()}


def released(kind):
    """The same system, mounted by the last release."""

    class Released(kind):
        def serve(self):
            super().serve()
            (code := self.folder / "release").mkdir()
            archive = subprocess.check_output(["git", "-C", ROOT, "archive", RELEASE, "brainfs"])
            subprocess.run(["tar", "-x", "-C", code], input=archive, check=True)
            subprocess.run([sys.executable, "-m", "compileall", "-q", code], check=True)

        def environment(self):
            return self.backend.env | {"PYTHONPATH": self.folder / "release", "PYTHONSAFEPATH": 1}

    return Released


def rclone_version():
    """Ends the benchmark unless a recent rclone is on PATH."""
    said = subprocess.getoutput("rclone --config /dev/null version")
    found = re.match(r"rclone v(\d+)\.(\d+)\S*", said)
    if not found or tuple(map(int, found.groups())) < LEAST_RCLONE:
        least, has = ".".join(map(str, LEAST_RCLONE)), found[0] if found else "none"
        sys.exit(f"the benchmark needs rclone {least} or later on PATH, and found {has}")
    return found[0].split()[1]


class Rclone(System):
    """At its fastest, which includes trusting a listing for five minutes."""

    options = (
        # By default it sleeps for 10 ms between requests.
        *("--webdav-pacer-min-sleep", "0", "--transfers", "32", "--checkers", "32"),
        *("--vfs-cache-mode", "full", "--vfs-fast-fingerprint"),
        *("--no-checksum", "--attr-timeout", "5m", "--vfs-refresh"),
    )
    write_back = "10ms"

    def serve(self):
        super().serve()
        port = free_port()
        common = ["--config", os.devnull, "--addr", f"127.0.0.1:{port}"]
        self._spawn(self, "rclone", "serve", "webdav", self.stored, *common)
        wait_for(lambda: is_listening(port))
        self.relay = self.enter_context(Relay(f"http://127.0.0.1:{port}", self.rtt))

    def mounted(self, read_only=False):
        return self._mounted_by(
            lambda folder, path: [
                *("rclone", "mount", ":webdav:", path, "--webdav-url", self.relay.url),
                *("--config", os.devnull, "--cache-dir", folder / "cache", *self.options),
                *("--vfs-write-back", self.write_back, *["--read-only"] * read_only),
            ]
        )


class PatientRclone(Rclone):
    """It does not upload a temporary file that is about to be renamed."""

    write_back = "200ms"
