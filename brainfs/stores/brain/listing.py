"""Complete listings from servers that cut them at 10,000 entries or hide `.git`."""

import contextlib
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase

from brainfs.stores.base import Entry
from brainfs.stores.brain.api import Api
from brainfs.stores.errors import Forbidden, Garbled, Invalid, NotFound, ServerFault
from brainfs.stores.paths import ancestors, is_below, is_reserved, join, split
from brainfs.stores.tasks import gather, together

_GIT = ".git"
_AT_ONCE = 64
# The end of a character class that reaches the last character, in code points or in UTF-16.
_TO_THE_END = "-\uffff\U00010000-\U0010ffff]*"
# Glob dialects disagree about these at the start of a class.
_UNSAFE_IN_CLASS = "!-[\\]^"


class Lister:
    """Lists, and remembers the names that later requests must take care around."""

    def __init__(self, api: Api) -> None:
        self._api = api
        # Every folder seen. Servers keep a folder after its last file has gone.
        self.folders: set[str] = set()
        # Files named `x.tmp`, which some servers destroy when `x` is written.
        self.scratch_names: set[str] = set()
        self.saw_files = False
        self._repositories: set[str] = set()
        self._probed: set[str] = set()

    def record(self, path: str) -> None:
        """Learn of a file."""
        self.saw_files = True
        if path.endswith(".tmp"):
            self.scratch_names.add(path)
        if split(path)[0] not in self.folders:
            self.folders.update(ancestors(path))
        if _GIT in path:
            for step in (path, *ancestors(path)):
                if split(step)[1] == _GIT:
                    self._repositories.add(split(step)[0])

    async def children(self, folder: str, prefix: str) -> list[Entry]:
        found: dict[str, Entry] = {}

        async def listed() -> None:
            await self._page(folder, prefix_glob(prefix), prefix, "", found)

        async def hidden() -> None:
            if _GIT.startswith(prefix) and (entry := await self._probe(folder)):
                found[entry.path] = entry

        await together(listed, hidden)
        return self.keep(e for e in found.values() if split(e.path)[1].startswith(prefix))

    async def walk(self, folder: str) -> list[Entry]:
        found: dict[str, Entry] = {}

        async def listed() -> None:
            entries, cut = await self._listing(folder, recursive=True)
            if cut:
                entries = await self.children(folder, "")
                for below in await gather(self.walk, [e.path for e in entries if e.is_dir], 8):
                    entries += below
            found.update((entry.path, entry) for entry in self.keep(entries) if not entry.is_dir)

        async def hidden(parent: str) -> None:
            if entry := await self._probe(parent):
                entries = await self.walk(entry.path) if entry.is_dir else [entry]
                found.update((entry.path, entry) for entry in entries)

        known = {folder, *(path for path in self._repositories if is_below(path, folder))}
        await together(listed, lambda: gather(hidden, known))
        parents = {split(path)[0] for path in found}
        parents.update(*map(ancestors, list(parents)))
        new = [p for p in parents - self._probed if is_below(p, folder)]
        await self._rule_out([p for p in new if _GIT not in p.split("/")])
        await gather(hidden, [p for p in new if p not in self._probed], 16)
        return list(found.values())

    def keep(self, entries: Iterable[Entry]) -> list[Entry]:
        """Learn from listed entries, and return those that are not hidden."""
        kept = [entry for entry in entries if not is_reserved(entry.path)]
        for entry in kept:
            if entry.is_dir:
                self.folders.add(entry.path)
            else:
                self.record(entry.path)
        return kept

    async def _rule_out(self, folders: list[str]) -> None:
        """Nearly all folders have no `.git`, which is cheaper to learn for many at once."""
        names = [join(folder, _GIT) for folder in folders]
        groups = (names[first : first + _AT_ONCE] for first in range(0, len(names), _AT_ONCE))
        for absent in await gather(self._api.absent_among, groups, 4):
            self._probed.update(split(name)[0] for name in absent)

    async def _probe(self, folder: str) -> Entry | None:
        """The `.git` in `folder`, asked for by name."""
        entry = None
        if _GIT not in folder.split("/"):
            try:
                entry = await self._api.stat(join(folder, _GIT))
            except (NotFound, Invalid, Forbidden):
                pass
            except ServerFault:  # The usual answer below a file.
                if folder in self._repositories and not await self._is_below_file(folder):
                    raise
        self._probed.add(folder)
        (self._repositories.add if entry else self._repositories.discard)(folder)
        return entry

    async def _listing(
        self, folder: str, *, recursive: bool = False, glob: str = ""
    ) -> tuple[list[Entry], bool]:
        try:
            return await self._api.listing(folder, recursive=recursive, glob=glob)
        except ServerFault:
            if await self._is_below_file(folder):
                return [], False
            raise

    async def _is_below_file(self, folder: str) -> bool:
        """Whether `folder`, or a folder above it, is really a file."""
        for path in (folder, *ancestors(folder)) if folder else ():
            with contextlib.suppress(NotFound, ServerFault):
                return not (await self._api.stat(path)).is_dir
        return False

    async def _page(
        self, folder: str, glob: str, stem: str, after: str, found: dict[str, Entry]
    ) -> None:
        """Collect the names that match `glob`, all of which start with `stem`.

        Listings are sorted, so a cut one is whole up to its last name. The rest is asked for
        with globs that together match every later name.
        """
        entries, cut = await self._listing(folder, glob=glob)
        found.update((entry.path, entry) for entry in entries)
        if not cut:
            return
        names = (split(entry.path)[1] for entry in reversed(entries))
        last = next((name for name in names if fnmatchcase(name, glob or "*")), "")
        if last in ("", after):
            raise Garbled(f"the server cuts the listing of {folder!r} and globs do not page it")
        await gather(
            lambda later: self._page(folder, *later, last, found), _globs_after(last, len(stem)), 8
        )


def _escape(text: str) -> str:
    return re.sub(r"[*?[]", r"[\g<0>]", text)


def prefix_glob(prefix: str) -> str:
    return _escape(prefix) + "*" if prefix else ""


def _globs_after(name: str, depth: int) -> Iterator[tuple[str, str]]:
    """Globs, each with its stem, for the names after `name` that share `depth` characters."""
    yield _escape(name) + "?*", name
    for index in range(depth, len(name)):
        stem = name[:index]
        code = min(ord(name[index]) + 1, 0xD7FF)
        while chr(code) in _UNSAFE_IN_CLASS:
            if chr(code) != "\\":
                yield _escape(stem + chr(code)) + "*", stem + chr(code)
            code += 1
        yield f"{_escape(stem)}[{chr(code)}{_TO_THE_END}", stem
