"""Finds out which steps of a batch landed when the store did not say."""

from collections.abc import Sequence
from itertools import compress

import trio
from msgspec.structs import replace

from brainfs.stores.base import Entry
from brainfs.stores.errors import Forbidden, Invalid
from brainfs.stores.paths import split
from brainfs.stores.tasks import gather
from brainfs.vfs.edits.records import Step
from brainfs.vfs.replica.blobs import EMPTY
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Replica

# A request that got no answer may still be on its way, or queued at the server.
_SETTLE = 1.0


class Reconciler:
    def __init__(self, link: Link, replica: Replica, author: str) -> None:
        self._link = link
        self._replica = replica
        self._author = author

    async def landed(self, steps: Sequence[Step], *, answered: bool) -> list[Step]:
        """Without an answer, look until all has landed or two looks in a row agree."""
        found = await self._look(steps)
        while not answered and len(found) < len(steps):
            await trio.sleep(_SETTLE)
            await self._link.call(self._barrier)
            more = await self._look([step for step in steps if step not in found])
            if not more:
                break
            found += more
        stuck = [step for step in steps if step.source and step not in found]
        files = await self._files(stuck)
        copied = await gather(lambda step: self._was_copied(step, files), stuck)
        return found + [replace(step, action="keep") for step in compress(stuck, copied)]

    async def _was_copied(self, step: Step, files: dict[str, Entry]) -> bool:
        """Servers rename by writing the new name, then deleting the old, and can stop between."""
        assert step.source
        entry = files.get(step.target)
        if entry is None or entry == step.before or entry.size != step.source.size:
            return False
        copy, original = await gather(self._replica.download, (step.target, step.source.path))
        return copy is not None and original is not None and copy.same_bytes(original)

    async def _barrier(self) -> None:
        await self._link.store.commit([], reason="brainfs", author=self._author)

    async def _look(self, steps: Sequence[Step]) -> list[Step]:
        files = await self._files(steps)
        return list(
            compress(steps, await gather(lambda step: self._has_landed(step, files), steps))
        )

    async def _files(self, steps: Sequence[Step]) -> dict[str, Entry]:
        """What the store has at the steps' paths, past the tree, where they are pinned."""
        names: dict[str, list[str]] = {}
        for path in {path for step in steps for path in step.paths}:
            names.setdefault(split(path)[0], []).append(split(path)[1])

        async def listing(folder: str) -> list[Entry]:
            prefix = names[folder][0] if len(names[folder]) == 1 else ""
            try:
                return await self._link.call(self._link.store.children, folder, prefix)
            except (Forbidden, Invalid):
                return []

        listings = await gather(listing, names)
        return {entry.path: entry for entries in listings for entry in entries if not entry.is_dir}

    async def _has_landed(self, step: Step, files: dict[str, Entry]) -> bool:
        entry = files.get(step.target)
        if step.action == "delete":
            return entry is None
        if entry is None:
            return False
        if step.source:
            return step.source.path not in files and entry != step.before
        data = step.data or EMPTY
        if entry.size < data.size:
            return False
        if step.action == "append":
            return entry != step.before and await self._has_appended(step)
        # Lines that others have appended since do not undo a write that ends in appended lines.
        grows = step.change.content is not None and step.change.content.appended_at is not None
        if entry.size != data.size and not (grows and entry != step.before):
            return False
        now = await self._replica.download(step.target)
        return now is not None and now.starts_with(data)

    async def _has_appended(self, step: Step) -> bool:
        now = await self._replica.download(step.target)
        data = (step.data or EMPTY).whole()
        if now is None or not data:
            return now is not None
        before = step.before.size if step.before else 0
        if step.prior is None:
            return now.count(data, before if now.size >= before else 0) > 0
        if now.starts_with(step.prior):
            return now.count(data, step.prior.size) > 0
        return now.count(data) > step.prior.count(data)
