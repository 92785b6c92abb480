"""Follows the brain's renames that change only letter case, on a disk that ignores it."""

import contextlib

from msgspec.structs import replace

from brainfs.engine.brain import Brain
from brainfs.engine.data.agreed import PathState
from brainfs.folder.agenda import Agenda
from brainfs.folder.disk import FolderDisk
from brainfs.folder.swaps import Swaps
from brainfs.stores.paths import ancestors, is_within


async def respell(
    paths: list[str], brain: Brain, disk: FolderDisk, swaps: Swaps, agenda: Agenda
) -> None:
    if not disk.abilities.folds_names:
        return
    kind, agreed = brain.kind, brain.ledger.agreed
    for new in sorted({step for path in paths for step in (path, *ancestors(path))}):
        with contextlib.suppress(OSError):
            old = disk.spelling(new)
            if old == new or old not in agreed or kind(old) or not kind(new):
                continue
            swaps.move(old, new)
            rows: dict[str, PathState | None] = {}
            for path in [path for path in agreed if is_within(path, old)]:
                state = replace(agreed[path], entry=None, is_watched=False)
                rows |= {path: None, new + path[len(old) :]: state}
            await swaps.agree(rows, {})
            for path in rows:
                agenda.again(path)
