"""Follows a page of the manual in a shell, as its reader would.

In a `console` block, a line that starts with `$ ` is a command, lines that start with `> ` go on
with it, and the lines after those are all that it prints. They are compared word by word. There
`…` stands for any text within a line, or alone for any lines. A time stands for any time, and a
version's number for any. The reader is Ann, whose home is /home/ann, and her server is at
127.0.0.1:8080.
"""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

from brainfs.daemon import attached, mounts
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.status import GetStatus
from tests.support.mounts import clean_env, force_unmount
from tests.support.servers import ROOT, free_port, wait_for

_TIME = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d")
_VERSION = re.compile(r"^\d+(?= +TIME)|(?<=version )\d+|(?<=as written: )\d+", re.M)
# These only look. A reader types more slowly than a change arrives, so they may be tried again.
_LOOKING = re.compile(r"(cat|ls|grep|brainfs (status|log|diff|search|conflicts))\b[^>\n]*")
# With job control, each command has its own process group, as at a prompt.
_PROMPT = r"""
set -m
trap 'kill $(jobs -p) 2>/dev/null; wait' EXIT
while IFS= read -r -d '' typed; do eval "$typed" </dev/null >>"$0" 2>&1; echo $?; done
"""


def steps(page, heading=None):
    """Each command of a page below docs/, or of one section, with the lines that it shows."""
    text = (ROOT / "docs" / page).read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1]
    parts = re.findall(r"^```(\w*)\n(.*?)^```$|^(## )", text, re.M | re.S)
    for language, block, next_section in parts:
        if heading and next_section:
            break
        if language == "console":
            for typed, shown in re.findall(r"^\$ (.*\n(?:>.*\n)*)((?:(?!\$ ).*\n)*)", block, re.M):
                yield re.sub(r"\n> ?", "\n", typed).rstrip("\n"), shown


def _plain(text):
    lines = _VERSION.sub("ID", _TIME.sub("TIME", text)).splitlines()
    return "".join(" ".join(line.split()) + "\n" for line in lines)


def matches(shown, printed):
    pattern = "".join(
        "(?:.*\n)*" if line == "…\n" else re.escape(line).replace("…", ".*")
        for line in _plain(shown).splitlines(keepends=True)
    )
    return re.fullmatch(pattern, _plain(printed)) is not None


class Reader:
    """A shell in a new home. On leaving, its jobs and its daemons end."""

    def __init__(self, folder, port=None, places=None, **variables):
        """`places` has what the page's names stand for, if it names another server."""
        self.home = Path(folder) / "ann"
        self.home.mkdir(parents=True)
        address = f"127.0.0.1:{port or free_port()}"
        self._places = {"/home/ann": str(self.home), **(places or {"127.0.0.1:8080": address})}
        self._output = Path(folder) / "terminal"
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        ours = {"HOME": self.home, "PATH": path, "JB_ADDR": address, "no_proxy": "*"}
        self._shell = subprocess.Popen(
            ["bash", "-c", _PROMPT, self._output],
            env=clean_env(**ours | variables),
            cwd=self.home,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for path in [mount.path for mount in mounts.table()] + attached.folders():
            if Path(path).is_relative_to(self.home):
                with contextlib.suppress(Failure, OSError), Client(path) as client:
                    os.kill(client.ask(GetStatus(), wait=10).pid, signal.SIGKILL)
                force_unmount(path)
                attached.unlist(path)
        try:
            self._shell.communicate(timeout=30)
        finally:
            self._shell.kill()

    def _printed(self):
        text = self._output.read_text()
        for shown, real in self._places.items():
            text = text.replace(real, shown)
        return text

    def _enter(self, command):
        self._output.write_text("")
        for shown, real in self._places.items():
            command = command.replace(shown, real)
        self._shell.stdin.write(command + "\0")
        self._shell.stdin.flush()
        return int(self._shell.stdout.readline())

    def type(self, command, shown="…\n"):
        """Run a command, check what it prints, and return that. It fails only if it says why."""
        status, deadline = self._enter(command), time.monotonic() + 30
        if command.endswith("&"):
            with contextlib.suppress(AssertionError):
                wait_for(lambda: matches(shown, self._printed()), 60)
        while _LOOKING.fullmatch(command) and not matches(shown, self._printed()):
            if time.monotonic() > deadline:
                break
            time.sleep(0.2)
            status = self._enter(command)
        printed = self._printed()
        assert matches(shown, printed), f"$ {command}\n{printed}but the page shows:\n{shown}"
        assert status == 0 or shown.startswith("brainfs: "), f"$ {command}\n{printed}"
        return printed

    def follow(self, page, heading=None):
        """Do what the page or the section says, and return what the last command printed."""
        return [self.type(command, shown) for command, shown in steps(page, heading)][-1]
