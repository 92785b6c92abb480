"""The bare copy of the remote's branch: git's plumbing, in the terms that the store needs."""

import contextlib
import itertools
import logging
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from brainfs.stores.base import Payload, pieces
from brainfs.stores.errors import (
    BrainMissing,
    Invalid,
    ServerFault,
    StoreError,
    Unavailable,
    printable,
)
from brainfs.stores.git.command import Git
from brainfs.system.files import sync

log = logging.getLogger(__name__)

ABSENT, PLAIN, EXECUTABLE, LINK = 0, 0o100644, 0o100755, 0o120000
# It holds the commit that is being pushed.
_NEXT = "refs/brainfs/next"
_BAD_BRANCH = re.compile(r"^$|^[-/]|[\0- ~^:?*\[\\\x7f]|\.\.|@\{|//|(^|/)\.|\.lock(/|$)|[/.]$")
_NO_SHALLOW = re.compile(r"[ ('\"]shallow[ )'\"]", re.IGNORECASE)
_PACKING = (
    "gc.auto=256",
    "gc.autoPackLimit=20",
    "gc.autoDetach=false",
    "gc.pruneExpire=1.hour.ago",
)


class Node(NamedTuple):
    """What a tree has at a path."""

    mode: int
    blob: str = ""


class Commit(NamedTuple):
    """Times are in seconds. A merge's `changes` are those against any of its parents."""

    id: str
    parents: list[str]
    committed: int
    authored: int
    author: str
    message: str
    changes: dict[bytes, Node]
    # What the changes replace.
    replaced: set[tuple[bytes, Node]]

    @property
    def is_merge(self) -> bool:
        return len(self.parents) > 1


class Edit(NamedTuple):
    """What a path is to hold: a blob that git has, or else these contents one after another."""

    mode: int
    content: str | Sequence[Payload] = ""


class Copy:
    """Commits are named by their ids, and the empty string stands for a branch without any."""

    def __init__(self, url: str, branch: str | None, folder: Path) -> None:
        if branch is not None and (_BAD_BRANCH.search(branch) or not branch.isprintable()):
            raise Invalid(f"{branch!r} cannot be the name of a branch")
        self.folder = folder / "copy.git"
        self._git = Git(url, self.folder)
        self.url = self._git.url
        self.ref = f"refs/heads/{branch}" if branch else ""
        self._email = ""
        # The branch's commit in the copy, once that has been looked up.
        self._held = ""
        # Git's list of the commits whose parents the copy lacks.
        self._shallow = self.folder / "shallow"
        # This file says that the host has refused to deal with such a copy.
        self._stays_whole = folder / "whole"

    # The remote.

    async def fetch(self, have: str) -> str:
        """Bring the remote's latest commit here, unless that is `have`, and return it."""
        is_cloned = not (self.ref or self.folder.exists())
        if is_cloned:  # Only a clone learns the default branch of an empty repository.
            await self._make()
        if not self.ref:
            self.ref = _text(await self._git.local("symbolic-ref", "HEAD"))
        if is_cloned and await self._tip():
            return self._held
        listed = _text(await self._git.configured("ls-remote", "--heads", "--", self.url))
        heads = {ref: commit for commit, _, ref in (x.partition("\t") for x in listed.split("\n"))}
        # A copy has to name its objects as the remote does, and the length of an id shows how.
        hashing = "sha256" if listed.find("\t") == 64 else "sha1"
        if not self.folder.exists() or (listed and hashing != self._hashing()):
            await self._make(hashing)
        if listed and self.ref not in heads:
            names = ", ".join(ref.removeprefix("refs/heads/") for ref in heads)
            missing = f"{self.url} has no branch {self._branch!r}, only {printable(names, 100)}"
            raise BrainMissing(f"{missing}; name one with --branch, or add --create to start it")
        head = heads.get(self.ref, "")
        if not head or head == have == self._held:
            return head
        if head != await self._tip():
            try:
                await self._download()
            except StoreError as error:
                if not await self._gives_up_cutting(error):
                    raise
                await self._download()
        if self._shallow.exists() and not await self._goes_on(have, self._held):
            await self._uncut()
            await self._download()
        return self._held

    async def _download(self) -> None:
        self._unlock()
        options = "--progress", "--no-tags", "--no-recurse-submodules"
        await self._git.configured("fetch", *options, "--", self.url, f"+{self.ref}:{self.ref}")
        await self._tip()

    def _hashing(self) -> str:
        is_long = b"objectformat = sha256" in (self.folder / "config").read_bytes()
        return "sha256" if is_long else "sha1"

    async def _make(self, hashing: str = "") -> None:
        """An empty copy with this hash function, or else a clone."""
        for leftover in self.folder.parent.glob("new-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        new = self.folder.with_name(f"new-{secrets.token_hex(4)}")
        if hashing:
            kind = f"--object-format={hashing}", f"--initial-branch={self._branch}"
            await self._git.local("init", "--bare", "--template=", *kind, "--", str(new))
        else:
            options = "--bare", "--template=", "--progress", "--single-branch", "--no-tags"
            await self._git.configured("clone", *options, "--", self.url, str(new))
        if self.folder.exists():
            self.folder.rename(new.with_suffix(".old"))
        new.rename(self.folder)
        self._held = ""

    @property
    def _branch(self) -> str:
        return self.ref.removeprefix("refs/heads/")

    async def push(self, commit: str, parent: str) -> None:
        """Move the branch on to `commit`, only if it is at `parent`.

        The lease forces nothing, since the commit is a child of what it names. Without it, a push
        would silently bring back commits that somebody has just taken off the branch.
        """
        lease = f"--force-with-lease={self.ref}:{parent}"
        options = "--porcelain", "--progress", "--no-follow-tags", "--recurse-submodules=no", lease
        try:
            await self._git.configured("push", *options, "--", self.url, f"{commit}:{self.ref}")
        except StoreError as error:
            raise (
                Unavailable(str(error)) if await self._gives_up_cutting(error) else error
            ) from None
        await self._git.local("update-ref", self.ref, commit)
        self._held = commit

    # Doing without early commits.

    @property
    def may_cut(self) -> bool:
        return not self._stays_whole.exists()

    async def cut(self, kept: Collection[str]) -> None:
        """Drop all but these commits and their parents, which show what they changed."""
        listed = await self._git.local(
            "rev-list", "--no-walk", "--parents", "--stdin", feed=_lines(kept)
        )
        if not (edge := set(_text(listed).split()).difference(kept)):
            return
        self._unlock()
        await self._git.local("update-ref", "-d", _NEXT)
        with open(self._shallow.with_suffix(".lock"), "wb", buffering=0) as file:
            file.writelines(_lines(edge))
            sync(file.fileno())
        os.replace(file.name, self._shallow)
        # Git must never find the parents gone without this list.
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)
        await self._git.local("gc", "--prune=now")

    async def _goes_on(self, have: str, head: str) -> bool:
        """Whether all that is new builds on what is here. A forced push or a merge need not."""
        if have in ("", head):
            return bool(have)
        if await self.fork(have, head) != have:
            return False
        return not await self._git.local("rev-list", "--max-parents=0", f"{have}..{head}", "--")

    async def _uncut(self) -> None:
        """Have the next fetch bring every commit, as a clone does. Files stay readable."""
        self._unlock()
        self._held = ""
        await self._git.local(
            "update-ref", "--stdin", feed=_lines((f"delete {_NEXT}", f"delete {self.ref}"))
        )
        self._shallow.unlink()

    async def _gives_up_cutting(self, error: StoreError) -> bool:
        """Keep every commit from now on, if `error` is a host's objection to a shallow copy."""
        if not (self._shallow.exists() and _NO_SHALLOW.search(str(error))):
            return False
        log.warning("the copy keeps every commit from now on, for the host said: %s", error)
        self._stays_whole.touch()
        await self._uncut()
        return True

    # Writing.

    async def commit(self, parent: str, edits: Mapping[str, Edit], author: str, text: str) -> str:
        """Make a commit in the copy. No work tree is involved, so no filter sees the bytes."""
        if not self._email:
            self._email = "brainfs@localhost"
            with contextlib.suppress(StoreError):
                self._email = _name(_text(await self._git.configured("config", "user.email")))
        who, message = f"{_name(author)} <{self._email}> {int(time.time())} +0000", text.encode()
        head = f"commit {_NEXT}\nmark :1\nauthor {who}\ncommitter {who}\ndata {len(message)}\n"
        start = [head.encode(), message, f"\nfrom {parent}\n".encode() if parent else b"\n"]
        # Removals go first, so that a file can take the place of a folder.
        changes = itertools.starmap(_imported, sorted(edits.items(), key=lambda x: x[1].mode))
        feed = itertools.chain(start, *changes, [b"\nget-mark :1\ndone\n"])
        self._unlock()
        return _text(await self._git.local("fast-import", "--force", "--done", feed=feed))

    async def pack(self) -> None:
        """Compress what has piled up, and drop commits that were never pushed."""
        settings = (part for setting in _PACKING for part in ("-c", setting))
        self._unlock()
        await self._git.local(*settings, "gc", "--auto", may_fail=True)

    def _unlock(self) -> None:
        """A git that is killed leaves its locks. The caller has the copy to itself."""
        for lock in (*self.folder.glob("*.lock"), *self.folder.glob("refs/**/*.lock")):
            lock.unlink(missing_ok=True)

    # Reading.

    async def _tip(self) -> str:
        found = await self._git.local("rev-parse", "-q", "--verify", self.ref, may_fail=True)
        self._held = _text(found)
        return self._held

    async def fork(self, one: str, other: str) -> str:
        """The latest commit that both descend from."""
        return _text(await self._git.local("merge-base", one, other, may_fail=True))

    async def log(self, after: str, head: str) -> list[Commit]:
        """The commits that `head` has and `after` has not, parents first."""
        fields = "--format=%H%x00%P%x00%ct%x00%at%x00%an%x00%B"
        options = "-z", "--raw", "-m", "--no-abbrev", "--no-renames", "--date-order", "--reverse"
        span = f"{after}..{head}" if after else head
        words = iter((await self._git.local("log", fields, *options, span, "--")).split(b"\0"))
        commits: list[Commit] = []
        for word in filter(None, map(bytes.strip, words)):
            if word.startswith(b":"):
                old_mode, mode, old_blob, blob, _ = word[1:].decode().split()
                path = next(words)
                commits[-1].changes[path] = Node(int(mode, 8), blob)
                commits[-1].replaced.add((path, Node(int(old_mode, 8), old_blob)))
            else:
                above, made, written, author, text = map(_text, itertools.islice(words, 5))
                times = int(made or 0), int(written or 0)
                commit = Commit(word.decode(), above.split(), *times, author, text, {}, set())
                if not commits or commits[-1].id != commit.id:  # A merge comes once per parent.
                    commits.append(commit)
        return commits

    async def tree(self, commit: str) -> dict[bytes, Node]:
        lines = (await self._git.local("ls-tree", "-r", "-z", commit)).split(b"\0")[:-1]
        rows = (line.partition(b"\t") for line in lines)
        return {path: Node(int(about[:6], 8), about.split()[2].decode()) for about, _, path in rows}

    async def sizes(self, blobs: Collection[str]) -> dict[str, int]:
        if not blobs:
            return {}
        sizes = await self._git.local(
            "cat-file", "--buffer", "--batch-check=%(objectsize)", feed=_lines(blobs)
        )
        return dict(zip(blobs, map(self._size, sizes.splitlines()), strict=True))

    async def read(self, blob: str, sink: Callable[[bytes], object]) -> None:
        await self._git.local("cat-file", "blob", blob, sink=sink)

    async def read_many(self, blobs: Collection[str]) -> dict[str, bytes]:
        """It leaves out those that the copy lacks."""
        if not blobs:
            return {}
        output = await self._git.local(
            "cat-file", "--buffer", "--batch=%(objectsize)", feed=_lines(blobs)
        )
        found, start = {}, 0
        for blob in blobs:
            end = output.index(b"\n", start)
            size, start = output[start:end], end + 1
            if size.isdigit():
                found[blob] = output[start : start + int(size)]
                start += int(size) + 1
        return found

    def _size(self, line: bytes) -> int:
        if not line.isdigit():
            raise ServerFault(f"the copy in {self.folder} is damaged; it is safe to remove")
        return int(line)


def _imported(path: str, edit: Edit) -> Iterator[bytes]:
    """One change, in the language of `git fast-import`."""
    quoted = b'"%s"' % re.sub(rb'[\0-\x1f"\\]', lambda c: b"\\%03o" % c[0][0], path.encode())
    if edit.mode == ABSENT:
        yield b"D %s\n" % quoted
    elif isinstance(edit.content, str):
        yield b"M %o %s %s\n" % (edit.mode, edit.content.encode(), quoted)
    else:
        yield b"M %o inline %s\ndata %d\n" % (edit.mode, quoted, sum(p.size for p in edit.content))
        for part in edit.content:
            yield from pieces(part)


def _lines(words: Iterable[str]) -> list[bytes]:
    return ["".join(f"{word}\n" for word in words).encode()]


def _text(output: bytes) -> str:
    return output.decode(errors="replace").strip()


def _name(text: str) -> str:
    """What git can hold as a name or an address."""
    return printable(text.replace("<", "(").replace(">", ")")).strip() or "brainfs"
