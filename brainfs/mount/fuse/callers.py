"""The programs behind requests: who they are, when they end, and whether they want to give up."""

import errno
import os
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from brainfs.mount.interface import Program, fail, unseen_program
from brainfs.system import processes
from brainfs.system.waking import Signal

T = TypeVar("T")

_SWEEP_PERIOD = 2.0
_SIGNAL_PERIOD = 0.1
_DEEPEST = 64
# The kernel turns every fatal signal into SIGKILL. The others ask a program to stop, and it may
# handle them. Signals such as SIGCHLD must not fail a call that a disk would have finished.
_STOPPING = sum(
    1 << number - 1
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
)


def _is_alive(key: int) -> bool:
    """`key` is a process, or a process group as its negative, as `kill` takes them."""
    if key == -1:  # To `kill`, this is every process.
        return True
    try:
        os.kill(key, 0)
    except OSError as error:
        return error.errno != errno.ESRCH
    return True


def named(program: Program) -> Program:
    """The program with its present name, which `exec` changes."""
    return program._replace(name=processes.name_of(program.process))


def outputs(program: Program) -> list[str]:
    """The names of the files that it has open for writing, as far as they can be seen."""
    return processes.outputs_of(program.process)


def _group_of(thread: int) -> int:
    """0 if it has ended, or if its group lies outside the mount's pid namespace."""
    try:
        return os.getpgid(thread)
    except OSError:
        return 0


class Callers:
    """Turns a request's thread into a `Program`, and ends its wait if it is told to stop."""

    def __init__(self, on_end: Callable[[int], None]) -> None:
        """`on_end` is told the key of each process and group that has ended."""
        self._on_end = on_end
        # For each thread: its process, and the keys of those that started it.
        self._processes: dict[int, tuple[int, tuple[int, ...]]] = {}
        self._keys: set[int] = set()
        self._waiting: dict[trio.CancelScope, int] = {}
        self._new_caller = Signal()
        self._new_request = Signal()
        self._is_watching = False

    def identify(self, thread: int, uid: int) -> Program:
        """The kernel gives 0 for a thread outside the mount's pid namespace."""
        if not thread:
            return unseen_program(uid)
        process, starters = self._processes.get(thread) or self._meet(thread)
        if group := _group_of(thread):
            self._keys.add(-group)
            return Program(process, group, "", uid, starters)
        return unseen_program(uid)._replace(process=process, starters=starters)

    def _meet(self, thread: int) -> tuple[int, tuple[int, ...]]:
        """Look up a new thread, and those above it that are new as well."""
        unknown: list[tuple[int, int, int]] = []
        pid = thread
        while pid and pid not in self._processes and len(unknown) < _DEEPEST:
            process, parent = processes.process_and_parent(pid)
            unknown.append((pid, process, parent))
            pid = parent
        for pid, process, parent in reversed(unknown):
            starters: tuple[int, ...] = ()
            if parent in self._processes:
                above = (parent, -_group_of(parent), *self._processes[parent][1])
                starters = tuple(filter(None, dict.fromkeys(above)))[:_DEEPEST]
            self._processes[pid] = process, starters
            self._keys.update((process, *starters))
        self._new_caller.fire()
        return self._processes[thread]

    async def interruptible(self, thread: int, request: Awaitable[T]) -> T:
        """pyfuse3 hears of no interrupts, and the kernel waits for an answer even after SIGKILL."""
        with trio.CancelScope() as scope:
            self._waiting[scope] = thread
            if not self._is_watching:
                self._is_watching = True
                self._new_request.fire()
            try:
                return await request
            finally:
                del self._waiting[scope]
        raise fail(errno.EINTR)

    async def watch_signals(self) -> None:
        while True:
            while not self._is_watching:
                await self._new_request.wait()
            slow = set(self._waiting)
            await trio.sleep(_SIGNAL_PERIOD)
            for scope in slow & self._waiting.keys():
                if processes.pending_signals(self._waiting[scope]) & _STOPPING:
                    scope.cancel()
            self._is_watching = bool(self._waiting)

    async def watch_ends(self) -> None:
        """Forget programs that have ended, long before the kernel gives their numbers out again."""
        while True:
            while not self._keys and not self._processes:
                await self._new_caller.wait()
            await trio.sleep(_SWEEP_PERIOD)
            ended = {key for key in self._keys if not _is_alive(key)}
            self._keys -= ended
            self._processes = {
                thread: (process, tuple(key for key in starters if key not in ended))
                for thread, (process, starters) in self._processes.items()
                if _is_alive(thread)
            }
            for key in ended:
                self._on_end(key)
