"""The systems under test. Each serves a folder of notes behind the relay, and mounts it afresh."""

import contextlib
import itertools
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from brainfs.daemon import mounts
from brainfs.stores.base import Bytes, Write
from tests.bench.notes import write_notes
from tests.support import backends
from tests.support.garage import Garage
from tests.support.mounts import Mount, force_unmount
from tests.support.relay import Relay
from tests.support.servers import Server, free_port, is_listening, wait_for

SFTP_SERVERS = ["/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server"]


def peak_megabytes(pid):
    """The peak resident memory of a process and its children."""
    own = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024e-6
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return own + sum(map(peak_megabytes, children))


class System(contextlib.ExitStack):
    """The local disk. `stored` is where the server keeps the files."""

    relay = None

    def __init__(self, folder, notes, rtt):
        super().__init__()
        self.folder, self.notes, self.rtt = folder, notes, rtt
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

    @contextlib.contextmanager
    def mounted(self):
        yield self.stored

    def _spawn(self, stack, *command):
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet)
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
            process = self._spawn(stack, *command(folder, path))
            wait_for(lambda: mounts.find(str(path)), interval=0.005)
            os.stat(path)
            self.start_times.append(time.monotonic() - began)
            yield path
            self.peak = max(self.peak, peak_megabytes(process.pid))


class Brainfs(System):
    def serve(self):
        server = self.enter_context(Server(self.folder / "server"))
        self.relay = self.enter_context(Relay(server.url, self.rtt))
        self.backend = backends.on_server(server, self.relay.url)
        self.stored = server.root / "brains" / self.backend.source
        write_notes(self.stored, self.notes)

    @contextlib.contextmanager
    def mounted(self):
        folder, backend = self.folder / f"m{next(self._numbers)}", self.backend
        mount = Mount(folder, backend.source, *backend.arguments, env=backend.env)
        with contextlib.closing(mount):
            mount.start()
            self.start_times.append(mount.start_seconds)
            yield mount.path
            self.peak = max(self.peak, peak_megabytes(mount.pid))
        mount.check_log()


class BrainfsOnGarage(Brainfs):
    def serve(self):
        cluster = self.enter_context(Garage(self.folder / "garage"))
        self.relay = self.enter_context(Relay(cluster.url, self.rtt))
        self.backend = backends.on_k2v(cluster)
        self.backend.arguments = ["--url", self.relay.url]
        ops = [Write(path, Bytes(text), None) for path, text in self.notes.items()]
        self.backend.brain.call(lambda store: store.commit(ops, reason="", author=""))


class Rclone(System):
    """With the same second of staleness that brainfs allows itself."""

    options = ("--dir-cache-time", "1s")

    def serve(self):
        super().serve()
        self.rclone = shutil.which(
            "rclone", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        )
        assert self.rclone, "rclone is missing: run packaging/bench.sh"
        port = free_port()
        common = ["--config", os.devnull, "--addr", f"127.0.0.1:{port}"]
        self._spawn(self, self.rclone, "serve", "webdav", self.stored, *common)

        wait_for(lambda: is_listening(port))
        self.relay = self.enter_context(Relay(f"http://127.0.0.1:{port}", self.rtt))

    def mounted(self):
        return self._mounted_by(
            lambda folder, path: [
                *(self.rclone, "mount", ":webdav:", path, "--webdav-url", self.relay.url),
                *("--config", os.devnull, "--cache-dir", folder / "cache", "--transfers", 16),
                *("--vfs-cache-mode", "full", "--vfs-write-back", "100ms", *self.options),
            ]
        )


class StaleRclone(Rclone):
    """With its default, which trusts a listing for five minutes."""

    options = ()


class Sshfs(System):
    """Straight to `sftp-server`, so it pays nothing for encryption."""

    def serve(self):
        super().serve()
        server = next(filter(os.path.exists, SFTP_SERVERS), None)
        assert server and shutil.which("sshfs"), "sshfs is missing: run packaging/bench.sh"
        self.relay = self.enter_context(Relay([server], self.rtt))

    def mounted(self):
        return self._mounted_by(
            lambda folder, path: [
                *("sshfs", "-f", f"127.0.0.1:{self.stored}", path),
                *("-o", f"directport={self.relay.port}"),
            ]
        )
