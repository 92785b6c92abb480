"""The files of patterns decide about the others, so each round deals with them first."""

from collections import Counter
from collections.abc import Awaitable, Callable

from brainfs.engine.ledger import Ledger
from brainfs.folder.compare import Comparer
from brainfs.folder.disk import FolderDisk
from brainfs.stores.paths import ancestors

# A file of patterns that both sides have changed is merged, then fetched, then agreed on.
_STEPS = 3


async def settle_patterns(
    paths: list[str],
    comparer: Comparer,
    disk: FolderDisk,
    ledger: Ledger,
    *,
    step: Callable[[str, bool], Awaitable[None]],
    reload: Callable[[], None],
    take_more: Callable[[], Awaitable[list[str]]],
) -> None:
    """Take them out of `paths`, and add what new patterns bring up.

    While the patterns are not known, no new file leaves, but what mends them can arrive. `step`
    takes a path's next step, and is told whether that may be a deletion.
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
        if (path := next((p for p in due if steps[p] < _STEPS), None)) is None:
            if trouble:
                raise trouble
            if not (more := await take_more()) and not ignored.has_unread_files:
                return
            paths[:] = sorted({*paths, *more}, reverse=True)
            continue
        steps[path] += 1
        if trouble and path not in ledger.agreed and disk.lstat(path):
            continue
        if not comparer.is_ignored(path):
            await step(path, bool(trouble))
            paths[:] = (other for other in paths if other != path)
            reload()
