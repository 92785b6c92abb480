"""Asking a mount about its history."""

import contextlib
import json
import os
import sqlite3
import subprocess
import time
import zlib
from pathlib import Path

from brainfs.text import when
from tests.support import control
from tests.support.mounts import clean_env, tree
from tests.support.servers import BRAINFS, wait_for


def run(mount, *arguments, code=0, cwd="", **variables):
    """The real command, in a folder of the mount. Its output is bytes."""
    result = subprocess.run(
        ["env", "-C", mount / cwd, *BRAINFS, *map(str, arguments)],
        env=clean_env(PYTHONSAFEPATH=1, **variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        timeout=120,
    )
    assert result.returncode == code and b"Traceback" not in result.stderr, result.stderr
    return result


def log(mount, path=""):
    """The versions that `brainfs log` would print, without the time to start it."""
    return control.log(mount.path, path)


def story(mount, path=""):
    """The action and origin of each change, oldest first."""
    changes = [version for version in log(mount, path) if version["action"] != "found"]
    return [f"{version['action']} {version['origin']}" for version in reversed(changes)]


def json_lines(result):
    return [json.loads(line) for line in result.stdout.splitlines()]


def moment():
    return when.iso(when.now())


def past(mount, time):
    return mount / ".brainfs" / "at" / time


def kept_paths(mount):
    """The files whose bytes are in the database. Unlike a command, this hurries nothing."""
    with contextlib.closing(sqlite3.connect(mount.state / "history.db")) as db:
        return {path for (path,) in db.execute("SELECT path FROM paths WHERE stream > 0")}


def seen(mount, expected):
    """Wait until the mount shows these files and history has them too. Returns that moment."""

    def shown():
        with contextlib.suppress(OSError):
            return tree(mount.path) == expected

    wait_for(shown)
    log(mount)
    time.sleep(0.001)
    return moment()


def files_holding(folder, *needles):
    """Searches each byte below `folder`, and whatever decompresses from any offset."""
    found = set()
    for file in (Path(top, name) for top, _, names in os.walk(folder) for name in names):
        with contextlib.suppress(FileNotFoundError):
            if any(needle in data for data in _readings(file) for needle in needles):
                found.add(str(file.relative_to(folder)))
    return found


def _readings(file):
    yield (data := file.read_bytes())
    offset = -1
    while (offset := data.find(b"\x78", offset + 1)) >= 0:
        stream, pieces = zlib.decompressobj(), []
        with contextlib.suppress(zlib.error):
            for start in range(offset, min(offset + 65536, len(data)), 64):
                pieces.append(stream.decompress(data[start : start + 64]))
                if stream.eof:
                    break
        yield b"".join(pieces)
