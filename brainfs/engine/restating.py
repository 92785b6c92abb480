"""The links, executable bits and empty folders that a store has lost, and sending them again.

They are compared path by path, since their file has lines of the backup and of later writers too.
"""

import stat
from collections.abc import Container, Mapping

from brainfs.engine.data.agreed import PathState
from brainfs.engine.data.files import NewAttributes, NewFile, with_execute
from brainfs.engine.data.rollback import Rollback, Stated
from brainfs.engine.data.version import Author
from brainfs.engine.journal.merging import conflict_name
from brainfs.engine.journal.sidecar import SidecarFile
from brainfs.engine.journal.updates import Updates
from brainfs.engine.journal.view import View
from brainfs.engine.journal.writer import Writer
from brainfs.stores.paths import SIDECAR, ancestors, join
from brainfs.stores.sidecar import EXECUTABLE, FOLDER, NONE, Sidecar, SidecarEntry, line_of


def free_name(view: View, path: str) -> str:
    """`path`, or a conflict name if something is there, or a file or a link is above it."""
    top = next((p for p in ancestors(path) if view.kind(p) not in (None, "dir")), None)
    if not (top or view.kind(path)):
        return path
    return conflict_name(view, view.overlay, view.pool, path, top or path)


class Restater:
    """Its answers are as of the last `refresh`."""

    def __init__(self, view: View, file: SidecarFile, writer: Writer, updates: Updates) -> None:
        self.refresh = file.refresh
        self._view = view
        self._sidecar = view.metadata.sidecar
        self._writer = writer
        self._updates = updates

    def text_of(self, agreed: Mapping[str, PathState]) -> bytes:
        """A sidecar that says what a folder's ledger does."""
        entries = {path: EXECUTABLE for path, state in agreed.items() if state.executable}
        filled = {above for path in agreed for above in ancestors(path)}
        for path, state in agreed.items():
            if state.kind == "link":
                entries[path] = SidecarEntry("link", state.digest)
            elif state.kind == "folder" and path and path not in filled:
                entries[path] = FOLDER
        top = self._view.settings.subdir
        return b"".join(line_of(join(top, p), entry, 0) + b"\n" for p, entry in entries.items())

    def stated_in(self, text: bytes, files: Container[str], until_ns: int) -> dict[str, Stated]:
        """What the sidecar `text` made of each path, when the brain had these `files`.

        A file that was not executable counts too. What has no time is as late as the loss.
        """
        old = Sidecar(self._view.settings.subdir)
        old.load(text)
        entries = dict.fromkeys(self._sidecar.all(), NONE) | old.all()
        return {
            path: Stated(entry, old.time_of(path) or until_ns // 1000)
            for path, entry in entries.items()
            if (path in files) == (entry in (NONE, EXECUTABLE))
        }

    def lacks(self, path: str, ours: Stated) -> bool:
        """What has been stated since stands, but one link does not make up for another."""
        view, link = self._view, self._view.link(path)
        if link and ours.entry.kind == "link":
            return link.target != ours.entry.target
        if 0 < ours.time < self._sidecar.time_of(path):
            return False
        if ours.entry == FOLDER:
            return view.kind(path) != "dir" or path in view.in_use
        if ours.entry.kind == "link":
            return True
        is_executable = view.kind(path) == "file" and view.is_executable(path)
        return is_executable != (ours.entry == EXECUTABLE)

    def send(self, rollback: Rollback, path: str, ours: Stated) -> None:
        """The files have to be back first."""
        view, name = self._view, path
        if not self.lacks(path, ours):
            return
        if ours.entry.kind == "link":
            may_replace = view.link(path) and self._is_from_backup(rollback, path, ours)
            name = path if may_replace else free_name(view, path)
            attr, target = view.overlay.attr(path), ours.entry.target
            is_foreign = attr.foreign or attr.target != target
            new = NewFile(stat.S_IFLNK | 0o777, target=target, is_foreign=is_foreign)
            self._writer.create(name, new, None, Author())
        elif ours.entry == FOLDER:
            name = path if view.kind(path) == "dir" else free_name(view, path)
            new = NewFile(stat.S_IFDIR | view.settings.default_mode(True))
            self._writer.create(name, new, None, Author())
        elif (info := view.stat(path)) and stat.S_ISREG(info.mode):
            mode = with_execute(info.mode) if ours.entry == EXECUTABLE else info.mode & ~0o111
            self._writer.attributes.set(path, NewAttributes(mode))
            view.overlay.followers.record_chmod(path)
        self._updates.on_sidecar({name: self._sidecar.get(name)})

    def _is_from_backup(self, rollback: Rollback, path: str, ours: Stated) -> bool:
        file = self._view.tree.file(SIDECAR)
        is_untouched = file is not None and file.mtime_ns <= rollback.until_ns
        return is_untouched or 0 < self._sidecar.time_of(path) < ours.time
