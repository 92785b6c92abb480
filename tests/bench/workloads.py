"""What is timed. Each workload checks its own result."""

import contextlib
import filecmp
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict

import httpx

from tests.bench.notes import NEEDLE, make_notes, write_notes
from tests.support.mounts import HttpfsMount, sh, tree
from tests.support.relay import Relay
from tests.support.servers import ROOT, free_port, wait_for


class Samples:
    def __init__(self, system):
        self.system = system
        self._taken = defaultdict(list)

    @contextlib.contextmanager
    def timing(self, name):
        requests, began = self.system.requests, time.monotonic()
        yield
        self.add(name, time.monotonic() - began, self.system.requests - requests)

    def add(self, name, seconds, requests=0):
        self._taken[name].append((seconds, requests))

    def medians(self):
        return {
            name: tuple(map(statistics.median, zip(*taken, strict=True)))
            for name, taken in self._taken.items()
        }


def walk(system, samples):
    for name, command, marker in (
        ("first find", "find . -type f", "./"),
        ("first ls -lR", "ls -lR", "-"),
    ):
        with system.mounted() as path, samples.timing(name):
            lines = sh(command, path, timeout=900).stdout.splitlines()
        assert sum(line.startswith(marker) and ".md" in line for line in lines) == len(system.notes)


def grep(system, samples):
    expected = sorted(f"./{path}" for path, text in system.notes.items() if NEEDLE.encode() in text)
    with system.mounted() as path:
        for name in ("first grep -r", "grep -r again"):
            with samples.timing(name):
                found = sh(f"grep -rl {NEEDLE} .", path, timeout=900).stdout
            assert sorted(found.split()) == expected
            time.sleep(1.5)


def copy_and_remove(system, samples):
    notes = make_notes(min(500, len(system.notes)))
    source, stored = system.folder / "source", system.stored / "copy"
    write_notes(source, notes)
    missing = dict(notes)

    def arrived():
        with contextlib.suppress(FileNotFoundError):
            for path, text in list(missing.items()):
                if (stored / path).stat().st_size != len(text):
                    break
                del missing[path]
        return not missing

    with system.mounted() as path:
        with samples.timing("cp -r"):
            sh('cp -r "$SOURCE" copy', path, timeout=900, SOURCE=source)
            wait_for(arrived, 900, 0.01)
        time.sleep(1.5)
        assert tree(stored) == notes
        with samples.timing("rm -r"):
            sh("rm -r copy", path, timeout=900)
            wait_for(lambda: not any(names for _, _, names in os.walk(stored)), 900, 0.01)
        time.sleep(0.5)


def save(system, samples):
    """Rewrite a note that was just read, with `fsync`, until the server has the text."""
    with system.mounted() as path:
        for name in list(system.notes)[:: len(system.notes) // 10]:
            text = (path / name).read_bytes() + b"\nedited"
            time.sleep(0.2)
            with samples.timing("save with fsync"):
                with open(path / name, "wb", buffering=0) as file:
                    file.write(text)
                    os.fsync(file)
                wait_for(lambda: _read(system.stored / name) == text, 60, 0.001)  # noqa: B023
            time.sleep(0.2)


def _read(file):
    with contextlib.suppress(FileNotFoundError):
        return file.read_bytes()


def remote_change(system, samples):
    """From the server's reply to another writer until a read here returns the new text."""
    name = next(iter(system.notes))
    with system.mounted() as path:
        for number in range(15):
            (path / name).read_bytes()
            time.sleep(0.3)
            text = b"changed %d" % number
            system.backend.brain.put(name, text)
            with samples.timing("remote commit to cat"):
                wait_for(lambda: (path / name).read_bytes() == text, 60, 0.001)  # noqa: B023
        time.sleep(1)
        with samples.timing("idle"):
            time.sleep(10)
    write_notes(system.stored, system.notes)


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
