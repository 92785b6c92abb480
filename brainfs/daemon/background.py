"""Starting in the background, and saying when the mount is ready."""

import contextlib
import json
import logging
import os
import socket
import sys
import traceback
from collections.abc import Callable
from typing import NoReturn

from brainfs.daemon.failure import Failure
from brainfs.system.descriptors import drop_inherited
from brainfs.system.processes import may_fork

# Called once when the mount is up, with its one line and any warnings.
Ready = Callable[[str, list[str]], None]
# Called before that with the number of changes that are left, if the start has any to wait for.
Countdown = Callable[[int], None]
# It must be fit for pickling, as a `functools.partial` of a module's function is.
Main = Callable[[Ready, Countdown], None]

_ANEW = """\
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from brainfs.daemon.background import go_on
go_on(*pickle.load(sys.stdin.buffer))
"""


def detach(main: Main, countdown: Countdown) -> tuple[str, list[str]]:
    """Run `main` as a daemon, and return what it says when it is ready. Its failure is ours.

    On Linux this forks, so it must come before trio and before any thread.
    """
    reader, writer = os.pipe()
    if not may_fork():
        _start_anew(main, writer)
    elif child := os.fork():
        os.waitpid(child, 0)
    else:
        os.close(reader)
        os.setsid()
        if os.fork() == 0:
            _daemon(main, writer)
        os._exit(0)
    os.close(writer)
    with os.fdopen(reader) as pipe:
        while (said := pipe.readline()).strip().isdigit():
            countdown(int(said))
    if not said:
        raise Failure("the daemon died while it was starting; run it with --foreground to see why")
    worked, line, warnings = json.loads(said)
    if not worked:
        raise Failure(line)
    return line, warnings


def _start_anew(main: Main, pipe: int) -> None:
    """`main` may hold a token, so it goes through a pipe. The arguments are only for `ps`."""
    import pickle
    import subprocess

    level = logging.getLogger("brainfs").level
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", _ANEW, "brainfs", *sys.argv[1:]],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[pipe],
        start_new_session=True,
    )
    assert process.stdin
    with contextlib.suppress(BrokenPipeError), process.stdin:  # Its silence reports its death.
        process.stdin.write(pickle.dumps(sys.path) + pickle.dumps((main, pipe, level)))


def go_on(main: Main, pipe: int, log_level: int) -> NoReturn:
    """Where a daemon that was started anew begins."""
    os.set_inheritable(pipe, False)
    logging.getLogger("brainfs").setLevel(log_level)
    _daemon(main, pipe)


def _daemon(main: Main, pipe: int) -> NoReturn:
    pending = True

    def say(worked: bool, line: str, warnings: list[str]) -> None:
        nonlocal pending
        if pending:
            pending = False
            with contextlib.suppress(OSError), os.fdopen(pipe, "w") as stream:
                print(json.dumps([worked, line, warnings]), file=stream)

    def count(left: int) -> None:
        if pending:
            with contextlib.suppress(OSError):
                os.write(pipe, b"%d\n" % left)

    code = 1
    try:
        drop_inherited()
        main(lambda line, warnings: say(True, line, warnings), count)
        code = 0
    except Failure as failure:
        say(False, str(failure), [])
    except BaseException:
        say(False, traceback.format_exc(), [])
    finally:
        os._exit(code)


def notify_systemd(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as bell:
            bell.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
