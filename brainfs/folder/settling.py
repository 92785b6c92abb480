"""The files of patterns decide about the others, so each round deals with them first."""

import itertools
from collections import Counter
from collections.abc import Awaitable, Callable

from brainfs.engine.ledger import Ledger
from brainfs.folder.compare import Comparer
from brainfs.folder.disk import FolderDisk
from brainfs.folder.ignore_file import IGNORE_FILE
from brainfs.stores.paths import ancestors, split

# A file of patterns that both sides have changed is merged, then fetched, then agreed on.
_STEPS = 3


async def settle_patterns(
    paths: list[str],
    comparer: Comparer,
    disk: FolderDisk,
    ledger: Ledger,
    *,
    step: Callable[[list[str], bool], Awaitable[None]],
    reload: Callable[[], None],
    take_more: Callable[[], Awaitable[list[str]]],
) -> None:
    """Take them out of `paths`, and add what new patterns bring up.

    While the patterns are not known, no new file leaves, but what mends them can arrive. `step`
    takes some paths' next steps, and is told whether that may be a deletion.
    """
    ignored, steps, looked_in = comparer.ignored, Counter[str](), set[str]()
    while True:
        folders = {above for path in paths for above in ancestors(path)}
        looked_in.update(filter(ignored.look_in, folders - looked_in))
        if ignored.has_unread_files:
            reload()
            continue
        trouble, wanted = ignored.trouble, set(paths)
        due = (p for p in ignored.file.sources if p in wanted or (trouble and not steps[p]))
        waiting = [path for path in due if steps[path] < _STEPS]
        if not (group := waiting[:1] if trouble else _first_group(waiting)):
            if trouble:
                raise trouble
            if not (more := await take_more()) and not ignored.has_unread_files:
                return
            paths[:] = sorted({*paths, *more}, reverse=True)
            continue
        steps.update(group)
        if trouble and group[0] not in ledger.agreed and disk.lstat(group[0]):
            continue
        if group := [path for path in group if not comparer.is_ignored(path)]:
            await step(group, bool(trouble))
            paths[:] = itertools.filterfalse(set(group).__contains__, paths)
            reload()


def _first_group(due: list[str]) -> list[str]:
    """Files of one depth say nothing of each other. What a link leads to goes alone, in order."""
    if any(split(path)[1] != IGNORE_FILE for path in due):
        return due[:1]
    depth = min((path.count("/") for path in due), default=0)
    return [path for path in dict.fromkeys(due) if path.count("/") == depth]
