"""What can be known of other processes, from /proc. The fallback knows nothing of them.

For a mount, only `status`, `comm` and the links in `fd` are read. The other files there wait for a
process that is in `exec`, which may itself be waiting for that mount.
"""

import contextlib
import os
import re
import stat

from brainfs.system import is_linux

_PIDS = re.compile(rb"^Tgid:\s+(\d+)\n.*?^PPid:\s+(\d+)", re.MULTILINE | re.DOTALL)
_FLAGS = re.compile(rb"^flags:\s+([0-7]+)", re.MULTILINE)
_MASKS = re.compile(rb"^(?:SigPnd|ShdPnd|SigBlk):\s+(\w+)", re.MULTILINE)
_name_files: dict[int, int] = {}


def _read(pid: int, name: str) -> bytes:
    if is_linux():
        with contextlib.suppress(OSError):
            descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
            try:
                return os.read(descriptor, 16384)
            finally:
                os.close(descriptor)
    return b""


def name_of(process: int) -> str:
    """Its present name, which `exec` changes, or "" if that is not known."""
    for _ in range(2) if is_linux() else ():
        try:
            return os.fsdecode(os.pread(_name_file(process), 64, 0)).rstrip("\n")
        except OSError:  # It has ended, and its number may be another's by now.
            _close_name_file()
    return ""


def _name_file(process: int) -> int:
    """The last one stays open, since a program that makes many files is asked about for each."""
    if process not in _name_files:
        _close_name_file()
        _name_files[process] = os.open(f"/proc/{process}/comm", os.O_RDONLY)
    return _name_files[process]


def _close_name_file() -> None:
    while _name_files:
        os.close(_name_files.popitem()[1])


def process_and_parent(thread: int) -> tuple[int, int]:
    """A thread that is not known counts as a process with the parent 0."""
    found = _PIDS.search(_read(thread, "status"))
    return (int(found[1]), int(found[2])) if found else (thread, 0)


def pending_signals(thread: int) -> int:
    """Those that wait for the thread and are not blocked. Signal N is bit N - 1."""
    masks = [int(mask, 16) for mask in _MASKS.findall(_read(thread, "status"))]
    return (masks[0] | masks[1]) & ~masks[2] if len(masks) == 3 else 0


def outputs_of(process: int) -> list[str]:
    """The names of the files that it has open for writing, as far as they can be seen."""
    names = []
    if is_linux():
        with contextlib.suppress(OSError), os.scandir(f"/proc/{process}/fd") as links:
            for link in links:
                with contextlib.suppress(OSError):
                    if link.stat(follow_symlinks=False).st_mode & stat.S_IWUSR:
                        names.append(os.path.basename(os.readlink(link)))
    return names


def only_append_to(file: str) -> bool | None:
    """Whether all who have `file` open for writing opened it to append. None if none is seen.

    This reads `fdinfo`, so a process that serves a mount must not call it.
    """
    modes = []
    for process in filter(str.isdigit, os.listdir("/proc")) if is_linux() else ():
        with contextlib.suppress(OSError), os.scandir(f"/proc/{process}/fd") as links:
            for link in links:
                with contextlib.suppress(OSError):
                    if os.readlink(link) == file:
                        modes += _FLAGS.findall(_read(int(process), f"fdinfo/{link.name}"))
    writers = [flags for mode in modes if (flags := int(mode, 8)) & os.O_ACCMODE]
    return all(flags & os.O_APPEND for flags in writers) if writers else None


def may_fork() -> bool:
    """Whether a fork can go on without `exec`. On macOS it can crash, as in resolving a name."""
    return is_linux()


def current_folder() -> str:
    """This process's folder, even if it has been deleted. The fallback then believes the shell."""
    try:
        return os.getcwd()
    except FileNotFoundError:
        if is_linux():
            return os.readlink("/proc/self/cwd").removesuffix(" (deleted)")
        return os.environ.get("PWD", "/")
