"""Tells files that were deleted from those that a mount has taken away or covered."""

from collections.abc import Iterable

from msgspec.structs import replace

from brainfs.engine.ledger import Ledger
from brainfs.folder.disk import FolderDisk
from brainfs.stores.paths import ancestors, is_below


def check_volumes(
    disk: FolderDisk, ledger: Ledger, paths: Iterable[str], answer: str | None
) -> str | None:
    """Agree on where volumes begin, at and above `paths`.

    If that has changed and files are missing there, it takes the user's `answer`. Without one, the
    folder is returned.
    """
    paths = {*paths, *disk.volumes_met()} - {""}
    for folder in sorted(paths.union(*map(ancestors, paths))):
        state = ledger.agreed.get(folder)
        if not state or state.kind != "folder":
            continue
        if state.is_volume == (disk.volume_of(folder) == folder):
            continue
        missing = [p for p in ledger.agreed if is_below(p, folder) and not disk.lstat(p)]
        if missing and not answer:
            return folder
        forgotten = dict.fromkeys(missing if answer == "undo" else ())
        ledger.agree(forgotten | {folder: replace(state, is_volume=not state.is_volume)})
    return None
