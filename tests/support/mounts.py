"""Real kernel mounts, made with the real command."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from brainfs.daemon import mounts
from tests.support import control, forked
from tests.support.servers import BRAINFS, ROOT, wait_for

needs_root = pytest.mark.skipif(os.getuid() != 0 and not os.environ.get("CI"), reason="needs root")


def clean_env(**extra):
    """The environment without anything that could lead brainfs to a real brain."""
    ours = ("JB_", "AWS_", "XDG_", "NOTIFY_SOCKET", "SSL_CERT_FILE")
    env = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    return (
        env | {"PYTHONPATH": str(ROOT), "LC_ALL": "C.UTF-8"} | {k: str(v) for k, v in extra.items()}
    )


def starting_with(code, folder):
    """The variables with which Python runs `code` before anything else."""
    (folder / "site").mkdir()
    (folder / "site" / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": f"{folder / 'site'}:{ROOT}"}


def brainfs(*arguments, env=None, timeout=120):
    return subprocess.run(
        [*BRAINFS, *map(str, arguments)],
        env=env or clean_env(),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def doctor(*arguments, env, seeing=(), within=()):
    """`brainfs doctor`, blind to the mounts of the tests that run beside this one."""
    script = (
        "import brainfs.cli, brainfs.cli.doctor, sys;"
        f"sys.modules['brainfs.cli.doctor'].own_mounts = lambda: {[str(m.path) for m in seeing]!r};"
        "brainfs.cli.main()"
    )
    command = [*within, sys.executable, "-c", script, "doctor", *arguments]
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)


def complaint(*arguments, env, code=1):
    result = brainfs(*arguments, env=env)
    assert result.returncode == code, result.stderr
    assert "Traceback" not in result.stderr
    assert code == 2 or result.stderr.count("\n") == 1
    return result.stderr


def sh(script, cwd, check=True, timeout=120, **variables):
    """Run bash in `cwd`. The `cd` is bash's own, so that a hung mount cannot block the fork.

    It has a process group of its own, so it counts as another program than the test.
    """
    result = subprocess.run(
        ["bash", "-ec", f'set -o pipefail; cd -- "$0"\n{script}', cwd],
        env=clean_env(**variables),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="surrogateescape",
        process_group=0,
        timeout=timeout,
    )
    assert not check or result.returncode == 0, f"{script}\n{result.stdout}{result.stderr}"
    return result


def agent(brain):
    """The variables with which a script has `put PATH`, an agent's PUT of standard input."""
    folders = [ROOT / "tests" / "support" / "bin", Path(sys.executable).parent, os.environ["PATH"]]
    return {"PATH": ":".join(map(str, folders)), "BRAIN_URL": brain.http.base_url}


def tree(root):
    """Every file below `root`, with its content."""
    return {
        str(path.relative_to(root)): path.read_bytes()
        for folder, _, names in os.walk(root, onerror=_raise)
        for path in (Path(folder, name) for name in names)
    }


def tree_or_none(root):
    try:
        return tree(root)
    except OSError:  # It changed during the walk.
        return None


def _raise(error):
    raise error


def children(pid):
    threads = Path(f"/proc/{pid}/task").glob("*/children")
    return [int(child) for thread in threads for child in thread.read_text().split()]


def _birth(pid):
    """When a process began, which tells it from a later one with its id. None once it has ended."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    state, threads, began = fields[0], int(fields[17]), fields[19]
    return None if state in b"ZX" and threads <= 1 else began


def force_unmount(path):
    while mounts.find(str(path)):
        mounts.unmount(str(path), lazy=True)


class Mount:
    """A mount that can be stopped in several ways and started again with the same state."""

    def __init__(self, folder, source, *arguments, env=None):
        self.path = Path(folder) / "mnt"
        self.state = Path(folder) / "state"
        self.source = source
        self.arguments = list(arguments)
        self.env = clean_env(**{"XDG_STATE_HOME": Path(folder).parent / "xdg-state", **(env or {})})
        self.pid = None
        # Parts of the warnings that the test provokes. Any other warning fails it.
        self.expected_warnings = []
        self._birth = None

    def __truediv__(self, name):
        return self.path / name

    def command(self):
        return ["mount", self.source, self.path, "--state-dir", self.state, *self.arguments]

    def _launch(self):
        return brainfs(*self.command(), env=self.env)

    def start(self):
        began = time.monotonic()
        self.started = self._launch()
        self.start_seconds = time.monotonic() - began
        assert self.started.returncode == 0, self.started.stderr
        self.follow(self.status()["pid"])
        return self

    def follow(self, pid):
        self.pid, self._birth = pid, _birth(pid)

    @contextlib.contextmanager
    def in_a_pid_namespace(self):
        """Run the daemon where it cannot see the pids of the programs that use it."""
        unshare = ["unshare", "--pid", "--kill-child", *BRAINFS, *self.command(), "--foreground"]
        with subprocess.Popen(unshare, env=self.env, stdout=subprocess.PIPE) as process:
            try:
                assert b"mounted" in process.stdout.readline()
                yield
            finally:
                process.kill()

    def run(self, command, *arguments):
        return brainfs(command, self.path, *arguments, env=self.env)

    def sh(self, script, **options):
        return sh(script, self.path, **options)

    def _ask(self, command, wait=150, **arguments):
        return control.ask(self.path, command, wait, **arguments)

    def status(self):
        return self._ask("status")

    def status_by_command(self):
        return json.loads(self.run("status", "--json").stdout)

    def sync(self, timeout=140):
        self._ask("sync", wait=timeout + 10, timeout=timeout)

    def unmount(self):
        result = self.run("unmount")
        assert result.returncode == 0, result.stderr
        self.wait_for_exit()
        return result

    def remount(self):
        self.unmount()
        return self.start()

    def is_running(self):
        return self._birth is not None and _birth(self.pid) == self._birth

    def kill(self, number=signal.SIGKILL):
        with contextlib.suppress(ProcessLookupError):
            if self.is_running():
                os.kill(self.pid, number)
        self.wait_for_exit()

    def wait_for_exit(self):
        wait_for(lambda: not self.is_running(), 60, 0.002)

    def log(self):
        file = self.state / "brainfs.log"
        return file.read_text() if file.exists() else ""

    def close(self):
        """Killing the daemon frees every program that waits on the mount."""
        try:
            self.kill()
        finally:
            force_unmount(self.path)

    def check_log(self):
        surprises = [
            line
            for line in self.log().splitlines()
            if (" WARNING " in line or " ERROR " in line)
            and not any(expected in line for expected in self.expected_warnings)
        ]
        assert not surprises, self.log()


class ForkedMount(Mount):
    """The same command and the same daemon, without the wait for Python to import them."""

    def _launch(self):
        return forked.python("from brainfs.cli import main; main()", *self.command(), env=self.env)


class HttpfsMount(ForkedMount):
    def command(self):
        return ["httpfs", self.path, "--state-dir", self.state, *self.arguments]
