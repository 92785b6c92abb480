"""Runs Python code in a fork of a process that has already imported brainfs.

Importing is most of what a mount costs to start, and the tests start a thousand. The child has its
own arguments, environment and output, as a new interpreter would.
"""

import atexit
import functools
import gc
import importlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import traceback
from pathlib import Path

_ROOT = str(Path(__file__).resolve().parents[2])
_IMPORTED = [
    *(
        "brainfs.cli.mount",
        "brainfs.cli.attach",
        "brainfs.daemon.attaching",
        "brainfs.daemon.mounting",
        "brainfs.daemon.history",
        "brainfs.daemon.search",
    ),
    *("brainfs.mount.fuse.session", "brainfs.stores.k2v", "httpcore"),
]
_lock = threading.Lock()
_parent = None


@functools.cache
def _usual_env():
    return {**os.environ, "PYTHONPATH": _ROOT, "LC_ALL": "C.UTF-8"}


def _at_start(env):
    """The variables that count only when an interpreter starts."""
    return {k: v for k, v in env.items() if k.startswith(("PYTHON", "LD_", "LC_", "LANG", "TZ"))}


def python(code, *arguments, env, timeout=120):
    """Like `python -c`, which it falls back on if a fork could not honour `env`."""
    global _parent
    arguments = [str(argument) for argument in arguments]
    usual = _usual_env()
    if _at_start(env) != _at_start(usual):
        command, nothing = [sys.executable, "-c", code, *arguments], subprocess.DEVNULL
        options = {"stdin": nothing, "capture_output": True, "text": True, "timeout": timeout}
        return subprocess.run(command, env=env, **options)
    with _lock, tempfile.TemporaryDirectory() as folder:
        if _parent is None:
            command, pipe = [sys.executable, "-m", __name__], subprocess.PIPE
            _parent = subprocess.Popen(command, env=usual, stdin=pipe, stdout=pipe, text=True)
        try:
            job = [code, arguments, env, os.getcwd(), folder]
            print(json.dumps(job), file=_parent.stdin, flush=True)
            status = int(_parent.stdout.readline())
        except BaseException:  # As when the test times out. Its answer must reach no other test.
            _stop()
            raise
        output = (Path(folder, name).read_text() for name in ("1", "2"))
        return subprocess.CompletedProcess(arguments, status, *output)


@atexit.register
def _stop():
    global _parent
    if parent := _parent:
        _parent = None
        with parent:
            parent.kill()


def _child(code, arguments, env, cwd, folder):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number in (1, 2):
        os.dup2(os.open(f"{folder}/{number}", os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    importlib.import_module("brainfs.system").is_linux.cache_clear()
    sys.argv = ["-c", *arguments]
    try:
        exec(code, {"__name__": "__main__"})
    except SystemExit as end:
        return end.code or 0
    except BaseException:
        traceback.print_exc()
        return 1
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
    return 0


def _serve():
    for name in _IMPORTED:
        importlib.import_module(name)
    gc.freeze()
    for line in sys.stdin:
        if (child := os.fork()) == 0:
            os._exit(_child(*json.loads(line)))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


if __name__ == "__main__":
    _serve()
