"""The brain as the folder sees and changes it, in the states that `decide` compares."""

import stat
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import FolderRows, PathState
from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.files import NewAttributes, NewFile, with_execute
from brainfs.engine.data.version import Knew, Saved, Version
from brainfs.folder.decide import FOLDER, digest_of, is_append
from brainfs.folder.reads import knew_of
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.paths import ancestors, join
from brainfs.stores.tasks import Turn

_AT_ONCE = 512


class BrainSide:
    """Each change is one entry in the journal, together with the rows that it is given."""

    def __init__(self, brain: Brain) -> None:
        self._brain = brain
        self._ledger = brain.ledger

    def walk(self, top: str, enter: Callable[[str], bool]) -> Iterator[str]:
        """The paths below `top`, but for those in a folder that `enter` refuses."""
        brain, stack = self._brain, [top]
        while stack:
            if brain.kind(folder := stack.pop()) == "dir" and enter(folder):
                for name in brain.names(folder):
                    yield (path := join(folder, name))
                    if not brain.entry(path):
                        stack.append(path)

    def has_content_of(self, path: str, agreed: PathState | None) -> bool:
        """Whether the listing alone shows that."""
        return bool(agreed and agreed.entry and agreed.entry == self._brain.entry(path))

    async def note_entries(self) -> None:
        """Note the store's name for each agreed content that has landed, which spares it a step."""
        brain, agreed, turn = self._brain, self._ledger.agreed, Turn()
        paths = [p for p, state in agreed.items() if state.blob and not state.entry]
        for start in range(0, len(paths), _AT_ONCE):
            states = {}
            for path in filter(brain.entry, paths[start : start + _AT_ONCE]):
                state, version = agreed.get(path), brain.lasting(path)
                if state and version and version.head == state.blob and not state.is_log:
                    states[path] = replace(state, entry=version.entry)
            self._ledger.agree(states)
            await turn.give_way()

    async def load(self, paths: Iterable[str]) -> dict[str, object]:
        """Get ready to `look` at these, for as long as the result is kept. It has their errors."""
        brain, files, links = self._brain, [], {}
        for path in paths:
            kind, agreed = brain.kind(path), self._ledger.agreed.get(path)
            if kind == "file" and not self.has_content_of(path, agreed):
                files.append(path)
            elif kind == "link" and (link := brain.link(path)):
                links[path] = link
        results = await brain.load_many(files)
        for path, link in links.items():
            # A link that leads out is refused only where it would have to be made.
            results[path] = link.target if await brain.may_follow(path, link) else None
        return results

    def look(self, path: str, agreed: PathState | None) -> PathState | None:
        brain, kind = self._brain, self._brain.kind(path)
        if kind == "link" and (link := brain.link(path)):
            return PathState("link", link.target)
        if kind != "file":
            return FOLDER if kind == "dir" else None
        executable = brain.is_executable(path)
        if agreed and self.has_content_of(path, agreed):
            return PathState("file", agreed.digest, executable, agreed.blob, entry=agreed.entry)
        if (version := brain.lasting(path)) is None:
            raise brain.problem or NotYet
        blob = version.head
        digest = agreed.digest if agreed and blob == agreed.blob else digest_of(blob)
        return PathState("file", digest, executable, blob, entry=version.entry)

    def erased(self, path: str, state: PathState) -> PathState:
        """`state` as it would be had an erasure reached it, so that none counts as an edit."""
        forgotten = self._brain.forgotten
        if (blob := forgotten.without(state.blob)) is None or blob == state.blob:
            return state
        forgotten.met.add(path)
        earlier = tuple(map(forgotten.without, state.earlier))
        seen = tuple(forgotten.without(one) or one for one in state.seen)
        return replace(state, digest=digest_of(blob), blob=blob, earlier=earlier, seen=seen)

    def _check(self, path: str) -> None:
        if self._brain.settings.read_only:
            raise Unsyncable("it was changed here, and the folder is attached read-only")
        self._brain.check_name(path)
        for above in ancestors(path):
            if self._brain.kind(above) not in (None, "dir"):
                raise Unsyncable(f"{above!r} is not a folder in the brain")

    def create(
        self, path: str, state: PathState, mode: int, rows: FolderRows, *, may_wait: bool = False
    ) -> None:
        """`path` is free, or has a link that a link replaces."""
        self._check(path)
        state = self.erased(path, state)
        kind = {"file": stat.S_IFREG, "link": stat.S_IFLNK, "folder": stat.S_IFDIR}[state.kind]
        target = state.digest if state.kind == "link" else None
        mode = with_execute(mode) if state.executable else mode & ~0o111 if state.blob else mode
        with self._ledger.along_with(rows, may_wait=may_wait):
            self._brain.create(path, NewFile(kind | mode, target=target), state.blob)
        self._brain.queue(path, at_once=True)

    def keep_beside(self, path: str, state: PathState, mode: int, rows: FolderRows) -> str:
        """Create `state` under a conflict name for `path`, and return that name."""
        self.create(name := self._brain.conflict_name(path), state, mode, rows)
        return name

    def save(
        self, path: str, old: PathState, new: PathState, theirs: Blob, rows: FolderRows
    ) -> Saved:
        """A file on the disk has gone from `old` to `new`, and the brain has `theirs`.

        `old` lists earlier versions only if no program is known to have read it.
        """
        self._check(path)
        old, new = self.erased(path, old), self.erased(path, new)
        assert old.blob and new.blob
        with self._ledger.along_with(rows):
            if is_append(path, old, new) and theirs.ends_line():
                self._brain.append(path, new.blob.read(old.blob.size, new.blob.size), onto=theirs)
                saved = Saved(Version(new.blob))
            else:
                saved = self._brain.write(path, new.blob, knew_of(old), theirs)
        self._brain.queue(path, at_once=True)
        return saved

    def set_mode(self, path: str, mode: int, rows: FolderRows) -> None:
        self._check(path)
        with self._ledger.along_with(rows):
            self._brain.set_attributes(path, NewAttributes(mode))

    def delete(self, path: str, old: PathState | None) -> None:
        self._check(path)
        with self._ledger.along_with(FolderRows({path: None})):
            self._brain.delete(path, knew_of(old) if old and old.blob else Knew())

    def rename(self, source: str, target: str, rows: FolderRows) -> None:
        self._check(target)
        with self._ledger.along_with(rows):
            self._brain.rename(source, target)
