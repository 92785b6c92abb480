"""Puts the marker in place of forgotten texts in what the brain shows, and in what is unsent."""

import os
from collections.abc import Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.data.blobs import Blob
from brainfs.engine.data.version import Version
from brainfs.engine.journal.records import Change
from brainfs.engine.opening import Opened
from brainfs.engine.rewriting import Rewriter
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.errors import StoreError
from brainfs.text.fingerprint import holds, without


class Overwriter:
    """No other word changes, so nothing that was written beside a text is lost."""

    def __init__(self, opened: Opened) -> None:
        self._brain = opened.brain
        self._view = opened.view
        self._cache = opened.replica.cache
        self.texts = opened.brain.forgotten.texts
        # The paths that were found to hold a text, and why some of them still do.
        self.paths: set[str] = set()
        self.problems: dict[str, str] = {}
        # For each file of blobs that has been searched, its size then and whether it had a text.
        self._searched: dict[str, tuple[int, bool]] = {}

    async def unsent(self) -> None:
        """A change's base gets the marker too, as the store's file has, so that the two merge."""
        overlay = self._view.overlay
        for path in list(overlay.changes):
            await trio.lowlevel.checkpoint()
            change = overlay.changes.get(path)
            if change is None or path in overlay.busy or path in overlay.drafts:
                continue
            if (clean := self._change(change)) != change:
                is_held = path in self._brain.held()
                overlay.apply({path: clean})
                self.paths.add(path)
                self._brain.front_end.announce("modified", path, False)
                if not is_held:
                    self._brain.send_again(path)
        # An append can complete a text whose start the store has.
        await self._files([change.path for change in overlay.unsent() if change.origin])

    async def stored(self) -> None:
        """Every file, for a store that cannot do this itself."""
        await self._brain.look_below("")
        for group in in_groups(list(self._view.tree.files_below("")), 256, 8 * MIB):
            await self._files([entry.path for entry in group])

    async def _files(self, paths: Sequence[str]) -> None:
        held = await self._brain.load_many(paths)
        for path in paths:
            try:
                version = await self._brain.load(path)
                if isinstance(version, Version) and holds(data := version.whole(), self.texts):
                    self.paths.add(path)
                    await Rewriter(self._brain).write(path, without(data, self.texts), base=version)
                    self._brain.send_again(path)
            except (StoreError, OSError) as error:
                self.problems[path] = str(error)
        del held

    def _change(self, change: Change) -> Change:
        content, base, sent = change.content, change.base, change.unconfirmed
        blob = self._brain.forgotten.without
        if sent:
            meant = replace(sent.content, data=blob(sent.content.data))
            sent = replace(sent, content=meant, data=blob(sent.data), prior=blob(sent.prior))
        return replace(
            change,
            content=content and replace(content, data=blob(content.data)),
            base=base and replace(base, blob=blob(base.blob)),
            unconfirmed=sent,
            replaced=tuple(
                replace(r, seen=blob(r.seen), text=blob(r.text)) for r in change.replaced
            ),
        )

    def blobs(self) -> set[str]:
        """The names of the files of blobs that hold a text. It blocks."""
        searched = {}
        for name in os.listdir(folder := self._view.pool.folder):
            try:
                size, known = os.path.getsize(f"{folder}/{name}"), self._searched.get(name)
                if known is None or known[0] != size:
                    with open(f"{folder}/{name}", "rb") as file:
                        known = size, holds(file.read(), self.texts)
            except FileNotFoundError:
                continue
            searched[name] = known
        self._searched = searched
        return {name for name, (_, has_text) in searched.items() if has_text}

    def let_go(self, names: set[str]) -> None:
        """Drop these blobs from the cache, and learn from them which paths are concerned."""

        def is_meant(blob: Blob | None) -> bool:
            return blob is not None and blob.key[0] in names

        self.paths.update(self._cache.drop_where(is_meant))
        ledger = self._brain.ledger
        for path, state in (
            *ledger.agreed.items(),
            *((s.path, s.old) for s in ledger.swaps.values()),
        ):
            if state and any(map(is_meant, (state.blob, *state.earlier, *state.seen))):
                self.paths.add(path)
