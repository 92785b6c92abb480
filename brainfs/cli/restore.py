"""`brainfs restore`, which writes earlier versions through the mount as any program would."""

import contextlib
import errno
import os
import signal
import stat
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence

import click

from brainfs.cli.history import PATH, VERSION, WHEN, Message, ask, content
from brainfs.cli.inside import Inside, inside
from brainfs.cli.shared import count, say
from brainfs.daemon.failure import Failure
from brainfs.engine.history import when
from brainfs.stores.errors import printable
from brainfs.system.files import open_folder

_LISTED = 20
_NOT_UNDOABLE = "history lacks its present bytes, so this could not be undone"
Mode = Sequence[int]


@click.command()
@click.argument("path", **PATH)
@click.option("--at", help="As it was then.", **WHEN)
@click.option("--version", help="As it was in that version.", **VERSION)
@click.option("--wipe", help="Only what that wipe took; 'brainfs status' names it.", **VERSION)
@click.option("--delete", is_flag=True, help="Also remove the files that did not exist then.")
@click.option("-n", "--dry-run", is_flag=True, help="Only say what would be done.")
def restore(
    path: str, at: int | None, version: int | None, wipe: int | None, delete: bool, dry_run: bool
) -> None:
    """Bring back a file, a folder or the whole brain.

    Without an option, a file gets the content that it had before its last change, and a folder
    gets its deleted files, links and empty folders. A restore is a change like any other, so it can
    be undone too.

    \b
    Examples:
      brainfs restore plan.md
      brainfs restore deleted-folder
      brainfs restore ~/brain --at yesterday --dry-run
    """
    if sum(option is not None for option in (at, version, wipe)) > 1:
        raise click.UsageError("give either --at, --version or --wipe")
    if delete and at is None and version is None:
        raise click.UsageError("--delete needs --at or --version")
    if not path:
        raise click.UsageError("the path is empty")
    place = inside(path)
    plan = ask(place, "restore", at=at, version=version, wipe=wipe)
    if wipe is not None and "nonfiles" not in plan:
        raise Failure("this mount's daemon is too old for --wipe; mount the brain again")
    # A daemon that has been running since before an upgrade plans only for files.
    plan = {"nonfiles": [], "newer_nonfiles": [], "modes": [], **plan}
    if plan["read_only"] and not dry_run:
        raise Failure(f"{place.mountpoint} is mounted read-only")
    sys.exit(_as_a_new_program(_Restore(place, plan, delete=delete, dry_run=dry_run).run))


def _as_a_new_program(work: Callable[[], int]) -> int:
    """Run `work` in a process group of its own, and return its exit code.

    An edit starts from what its process group last read. If the calling script had read the version
    that is being restored, writing that would be no change at all.
    """
    if pid := os.fork():
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: os.kill(pid, signal.SIGINT))
        return abs(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    code = 1
    try:
        os.setpgid(0, 0)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        code = work()
    except KeyboardInterrupt:
        click.echo("brainfs: interrupted", err=True)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


class _Restore:
    def __init__(self, place: Inside, plan: Message, *, delete: bool, dry_run: bool) -> None:
        self._place = place
        self._plan = plan
        self._delete = delete
        self._dry_run = dry_run
        self._failures = 0
        self._has_acted = False

    def run(self) -> int:
        plan = self._plan
        newer = plan["newer"] + [{"path": p, "undoable": True} for p in plan["newer_nonfiles"]]
        # A newer file may be where a folder was, so those go first.
        for step, items in (
            (self._remove, newer if self._delete else []),
            (self._write, plan["files"]),
            (self._make, plan["nonfiles"]),
            (self._chmod, [{"path": path, "mode": mode} for path, mode in plan["modes"][::-1]]),
        ):
            for item in items:
                with self._reporting(item["path"]):
                    step(item)
        if not (self._has_acted or self._failures):
            self._say("nothing to restore")
        if newer and not self._delete:
            self._say(f"kept {count(len(newer), 'newer file')}, which --delete would remove:")
            for file in newer[:_LISTED]:
                self._say(f"  {self._place.shown(file['path'])}")
            if len(newer) > _LISTED:
                self._say(f"  and {len(newer) - _LISTED} more")
        return 1 if self._failures else 0

    def _say(self, line: str) -> None:
        with contextlib.suppress(BrokenPipeError):  # `| head` must not end it half-way.
            say(line)

    def _tell(self, done: str, path: str, rest: str = "") -> None:
        """`done` is a verb that ends in "ed"."""
        self._has_acted = True
        self._say(
            f"{f'would {done[:-1]}' if self._dry_run else done} {self._place.shown(path)}{rest}"
        )

    @contextlib.contextmanager
    def _reporting(self, path: str) -> Iterator[None]:
        try:
            yield
        except (OSError, Failure) as error:
            self._failures += 1
            why = error.strerror if isinstance(error, OSError) else error
            line = f"{self._place.shown(path)} was left as it is: {why}"
            click.echo(f"brainfs: {printable(line, 5000)}", err=True)

    def _remove(self, file: Message) -> None:
        path = file["path"]
        if not file["undoable"]:
            raise Failure(_NOT_UNDOABLE)
        if not self._dry_run:
            with _folder_of(self._place, path, None) as (here, name):
                is_folder = stat.S_ISDIR(os.lstat(name, dir_fd=here).st_mode)
                (os.rmdir if is_folder else os.unlink)(name, dir_fd=here)
            with contextlib.suppress(OSError):
                while (path := os.path.dirname(path)) and len(path) > len(self._place.path):
                    if path in self._plan["folders"]:
                        break
                    os.rmdir(self._place.absolute(path))
        self._tell("removed", file["path"])

    def _write(self, file: Message) -> None:
        if not file["undoable"]:
            raise Failure(_NOT_UNDOABLE)
        if file["content"][0] < 0:
            raise Failure(f"history lacks the bytes of version {file['version']}")
        if not self._dry_run:
            data = content(self._place, file["content"]) or b""
            self._look_at(file["path"])
            put(self._place, file["path"], data, file["mode"], self._plan["folders"])
        version = f" to version {file['version']} of {when.local(file['moment'])}"
        self._tell("restored", file["path"], version)

    def _look_at(self, path: str) -> None:
        """What is replaced on purpose counts as read, so that `status` does not warn of it."""
        with contextlib.suppress(OSError), _folder_of(self._place, path, None) as (here, name):
            descriptor = os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=here)
            try:
                os.read(descriptor, 1)
            finally:
                os.close(descriptor)

    def _present(self, path: str) -> os.stat_result | None:
        try:
            with _folder_of(self._place, path, None) as (here, name):
                found = os.lstat(name, dir_fd=here)
        except (FileNotFoundError, NotADirectoryError):
            return None
        # For a second, the kernel still knows a folder that has been removed elsewhere.
        is_stale = stat.S_ISDIR(found.st_mode) and name not in os.listdir(
            self._place.absolute(os.path.dirname(path))
        )
        return None if is_stale else found

    def _make(self, nonfile: Message) -> None:
        """Make a link, or without a target an empty folder."""
        path, target, folders = nonfile["path"], nonfile["target"], self._plan["folders"]
        present = self._present(path)
        if present and not target and stat.S_ISDIR(present.st_mode):
            return
        is_in_the_way = present and not (target and stat.S_ISLNK(present.st_mode))
        if is_in_the_way and not (self._dry_run and self._delete):
            raise OSError(errno.EEXIST, "something else has its name now")
        if not self._dry_run:
            with _folder_of(self._place, path, folders) as (here, name):
                if target:
                    self._link(nonfile, here, name, replaces=bool(present))
                else:
                    os.mkdir(name, 0o700 if path in folders else 0o777, dir_fd=here)
                    _give(name, here, folders.get(path))
        self._tell("restored", path, f" as a link to {target}" if target else " as an empty folder")

    def _link(self, link: Message, here: int, name: str, *, replaces: bool) -> None:
        """One that came from elsewhere must not gain the trust that own links have."""
        if replaces:
            os.unlink(name, dir_fd=here)
        os.symlink(link["target"], name, dir_fd=here)
        try:
            if link["foreign"]:
                self._place._replace(path=link["path"]).ask("disown")
        except BaseException:
            os.unlink(name, dir_fd=here)
            raise

    def _chmod(self, item: Message) -> None:
        path, mode = item["path"], item["mode"]
        present = self._present(path)
        if not present or stat.S_IFMT(present.st_mode) != stat.S_IFMT(mode[0]):
            return
        if (present.st_mode & 0o777, present.st_uid, present.st_gid) != (
            mode[0] & 0o777,
            *mode[1:],
        ):
            if not self._dry_run:
                with _folder_of(self._place, path, None) as (here, name):
                    _give(name, here, mode)
            self._tell("restored", path, f" to mode {mode[0] & 0o777:o}")


@contextlib.contextmanager
def _folder_of(
    place: Inside, path: str, folders: Mapping[str, Mode] | None
) -> Iterator[tuple[int, str]]:
    """Open the folder of `path` without following a link, and give it with the last name.

    Missing folders are made if `folders` is given, with its modes. Ctrl-C waits until the end.
    """
    names = path.split("/")
    with contextlib.ExitStack() as stack:
        held = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, held)
        here = open_folder(place.mountpoint)
        stack.callback(os.close, here)
        for depth, name in enumerate(names[:-1], 1):
            if folders is not None:
                with contextlib.suppress(FileExistsError):
                    wanted = folders.get("/".join(names[:depth]))
                    os.mkdir(name, 0o700 if wanted else 0o777, dir_fd=here)
                    _give(name, here, wanted and (wanted[0] | stat.S_IRWXU, *wanted[1:]))
            here = open_folder(name, here)
            stack.callback(os.close, here)
        yield here, names[-1]


def put(
    place: Inside,
    path: str,
    data: bytes,
    mode: Mode | None,
    folders: Mapping[str, Mode],
) -> None:
    """Write a file whole. What is made anew gets the given mode, and no link is followed."""
    with _folder_of(place, path, folders) as (here, name), contextlib.ExitStack() as stack:
        flags = os.O_WRONLY | os.O_NOFOLLOW | os.O_TRUNC
        try:
            present = os.lstat(name, dir_fd=here).st_mode
        except FileNotFoundError:
            flags |= os.O_CREAT | os.O_EXCL
            stack.callback(_give, name, here, mode)
        else:
            if not stat.S_ISREG(present):
                raise OSError(errno.EEXIST, "a folder or a link has its name now")
            if not present & stat.S_IWUSR:
                os.chmod(name, present | stat.S_IWUSR, dir_fd=here)
                stack.callback(os.chmod, name, present, dir_fd=here)
        with open(os.open(name, flags, 0o600 if mode else 0o666, dir_fd=here), "wb") as file:
            file.write(data)


def _give(name: str, folder: int, mode: Mode | None) -> None:
    if mode:
        with contextlib.suppress(PermissionError):
            os.chown(name, mode[1], mode[2], dir_fd=folder, follow_symlinks=False)
        os.chmod(name, mode[0] & 0o777, dir_fd=folder)
