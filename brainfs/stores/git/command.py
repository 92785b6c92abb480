"""Runs git so that it never prompts and runs none of the user's hooks, and says why it failed."""

import contextlib
import math
import os
import re
import signal
from collections.abc import Callable, Iterable
from pathlib import Path
from subprocess import PIPE

import trio

from brainfs.stores import progress
from brainfs.stores.base import MIB
from brainfs.stores.errors import (
    Invalid,
    Refused,
    ServerFault,
    StoreError,
    TooLarge,
    Unauthorized,
    Unavailable,
    printable,
)
from brainfs.stores.git.remote import login_of, without_password
from brainfs.system.descriptors import widen_pipe

# For how many seconds a transfer may show no progress.
SILENCE = 60.0
# An earlier git cannot be kept from the user's settings, and is given none of those below.
_OLDEST = 2, 32
_SETTINGS = {
    "core.hooksPath": os.devnull,
    "core.fsync": "committed",
    # These two would remember commits that the copy has dropped.
    "core.commitGraph": "false",
    "core.logAllRefUpdates": "false",
    "credential.interactive": "false",
    "maintenance.auto": "false",
    "gc.auto": "0",
    "push.negotiate": "false",
}
_ENVIRONMENT = {
    "LC_ALL": "C",
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_ASKPASS": "",
    "SSH_ASKPASS_REQUIRE": "never",
    "GCM_INTERACTIVE": "never",
    "GIT_ALLOW_PROTOCOL": "ssh:https:http:file",
}
_WITHOUT_USERS_CONFIG = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
# Git's other variables may be about another repository, as they are inside a hook.
_INHERITED = re.compile(r"(?!GIT_)|GIT_(SSH|SSL|PROXY|HTTP|EXEC_PATH|CONFIG_(GLOBAL|SYSTEM|NOSYS))")
_HELPER = """!f() { test "$1" != get || printf 'password=%s\\n' "$BRAINFS_GIT_PASSWORD"; }; f"""

_NOISE = re.compile(
    r"(remote: *)?($|(Enumerating|Counting|Compressing|Writing|Receiving|Unpacking) objects"
    r"|Resolving deltas|Delta compression|Total \d|Cloning into|To |Done$|hint:|@@@"
    r"|error: failed to push|Please make sure|and the repository exists|fatal: Could not read from)"
)
_MISSING = "there is no such repository, or these credentials may not see it; check the URL"
# The first that matches what git said is the cause.
_CAUSES: list[tuple[str, type[StoreError], str]] = [
    (
        r"GH001|file size limit|exceeds (the )?(max|limit)|too (large|big)|(HTTP|error:) 413",
        TooLarge,
        "it is too large for the host",
    ),
    (
        r"GH006|protected branch|branch \S+ is protected|through a pull request",
        Unauthorized,
        "the branch is protected; allow pushes to it, or name another with --branch",
    ),
    (
        r"branch is currently checked out",
        Unauthorized,
        "the branch is checked out there; use a bare repository",
    ),
    (
        r"not support this repository's hash algorithm",
        Unauthorized,
        "an empty repository does not show that it uses SHA-256; push a first commit to it",
    ),
    (r"hook declined", Refused, "a hook of the remote refused the push"),
    (
        r"Host key verification failed",
        Unauthorized,
        "the host key is unknown or has changed; connect once with ssh to check it",
    ),
    (
        r"Permission denied \(|Too many authentication failures",
        Unauthorized,
        "the host took no ssh key; add yours to the host, and to ssh-agent if it has a passphrase",
    ),
    (
        r"could not read (Username|Password)",
        Unauthorized,
        "git has no password or token for the host; give it one through a credential helper",
    ),
    (
        r"Authentication failed|(HTTP|error:) 401",
        Unauthorized,
        "the host refused the password or token; check that it is right and has not expired",
    ),
    (
        r"not appear to be a git repo|repository.* not (be )?(found|exist)|not find repository"
        r"|project .* not be found|is this a git repository",
        Unauthorized,
        _MISSING,
    ),
    (
        r"(HTTP|error:) 403|Permission to .* denied|read.only|not allowed to|permission denied for"
        r"|insufficient permission",
        Unauthorized,
        "these credentials may not do that; check what the host allows them",
    ),
    (r"\[remote rejected\] \((?!unpack|failed to|cannot lock)", Refused, "the push was refused"),
]


class Git:
    """The `git` on the PATH, for one bare copy and its remote."""

    def __init__(self, url: str, folder: Path) -> None:
        # It holds no secret. Git gets the login through its environment.
        self.url = without_password(url)
        self._user, self._password = login_of(url)
        self._folder = folder
        self._is_checked = False
        if not (self.url + self._user + self._password).isprintable() or url.startswith("-"):
            raise Invalid(f"{printable(self.url)} is no address of a git remote")

    async def local(
        self,
        *arguments: str,
        feed: Iterable[bytes] = (),
        sink: Callable[[bytes], object] | None = None,
        may_fail: bool = False,
    ) -> bytes:
        """Work on the copy, whatever the user has configured. Returns the output, or sinks it."""
        await self._check_version()
        output = bytearray()
        environment = self._environment() | _WITHOUT_USERS_CONFIG
        code, said = await _run(arguments, environment, feed, sink or output.extend, math.inf)
        if code and not may_fail:
            raise ServerFault(f"git failed on its copy in {self._folder}: {self._gist(said)}")
        return bytes(output)

    async def configured(self, *arguments: str) -> bytes:
        """Run with the user's keys, helpers and settings, as all that reaches the remote does."""
        await self._check_version()
        output = bytearray()
        code, said = await _run(arguments, self._environment(), (), output.extend, SILENCE)
        if not code:
            return bytes(output)
        gist = self._gist(said + b"\n" + output, 100_000)
        for pattern, kind, cause in _CAUSES:
            if re.search(pattern, gist.replace(self.url, ""), re.IGNORECASE):
                # A folder that is missing may be on a disk that is not mounted yet.
                is_away = cause == _MISSING and self.url.startswith("file://")
                raise (Unavailable if is_away else kind)(f"{self.url}: {cause} ({printable(gist)})")
        raise Unavailable(f"{self.url}: {printable(gist)}", sent=arguments[0] == "push")

    async def _check_version(self) -> None:
        if self._is_checked:
            return
        said = bytearray()
        await _run(["version"], self._environment(), (), said.extend, SILENCE)
        found = re.search(r"(\d+)\.(\d+)", said.decode(errors="replace"))
        if found and (int(found[1]), int(found[2])) < _OLDEST:
            advice = "install git {}.{} or later".format(*_OLDEST)
            raise Unavailable(f"git {found[0]} is too old; {advice}", sent=False)
        self._is_checked = True

    def _environment(self) -> dict[str, str]:
        settings = list(_SETTINGS.items())
        if self._user or self._password:
            # They are for this host alone. The empty helper keeps others from storing the password.
            host = "credential." + "/".join(self.url.split("/")[:3])
            settings += [(f"{host}.helper", "")] if self._password else []
            settings += [(f"{host}.helper", _HELPER), (f"{host}.username", self._user)]
        found = {name: value for name, value in os.environ.items() if _INHERITED.match(name)}
        first = int(os.environ.get("GIT_CONFIG_COUNT") or 0)
        for name in (f"GIT_CONFIG_{part}_{n}" for n in range(first) for part in ("KEY", "VALUE")):
            found[name] = os.environ.get(name, "")
        for number, (key, value) in enumerate(settings, first):
            found |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
        found["GIT_CONFIG_COUNT"] = str(first + len(settings))
        found["BRAINFS_GIT_PASSWORD"] = self._password
        return found | _ENVIRONMENT | {"GIT_DIR": str(self._folder)}

    def _gist(self, said: bytes, limit: int = 300) -> str:
        text = said.decode(errors="replace")
        if secret := self._password or self._user:
            text = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", text)
        lines = (line.strip().rpartition("\t")[2] for line in text.splitlines())
        kept = (line.removeprefix("remote: ") for line in lines if not _NOISE.match(line))
        return printable(" ".join(kept), limit) or "git gave no answer"


async def _run(
    arguments: Iterable[str],
    environment: dict[str, str],
    feed: Iterable[bytes],
    sink: Callable[[bytes], object],
    patience: float,
) -> tuple[int, bytes]:
    """The exit code, and the end of what git said. It may be silent for `patience` seconds."""
    try:
        # In a session of its own, ssh has no terminal to ask on, and can be stopped along with git.
        process = await trio.lowlevel.open_process(
            ["git", *arguments],
            stdin=PIPE,
            stdout=PIPE,
            stderr=PIPE,
            env=environment,
            cwd="/",
            start_new_session=True,
        )
    except FileNotFoundError:
        raise Unavailable("git is not installed, or is not on the PATH", sent=False) from None
    except OSError as error:
        raise Unavailable(f"git cannot be started: {error.strerror}", sent=False) from None
    stdin, stdout, stderr, said = process.stdin, process.stdout, process.stderr, bytearray()
    assert stdin and stderr and isinstance(stdout, trio.lowlevel.FdStream)
    widen_pipe(stdout.fileno(), MIB)  # With more room, git goes on while the daemon is busy.

    async def write() -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            for piece in feed:
                await stdin.send_all(piece)
        await stdin.aclose()

    async def read(stream: trio.abc.ReceiveStream, take: Callable[[bytes], object]) -> None:
        while piece := await stream.receive_some(MIB):
            silence.deadline = trio.current_time() + patience
            progress.report()
            take(bytes(piece))

    try:
        with trio.move_on_after(patience) as silence:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(write)
                nursery.start_soon(read, stderr, said.extend)
                await read(stdout, sink)
                await process.wait()
                # A shared ssh connection outlives git, and keeps this pipe open.
                nursery.cancel_scope.deadline = trio.current_time() + 0.2 * bool(process.returncode)
    except BaseExceptionGroup as group:
        raise group.exceptions[0] from None
    finally:
        with trio.CancelScope(shield=True):
            if process.returncode is None:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            for stream in (stdin, stdout, stderr):
                await stream.aclose()
            code = await process.wait()
    return code, bytes(said[-20_000:])
