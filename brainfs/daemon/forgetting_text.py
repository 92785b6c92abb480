"""Erases forgotten texts from every file of the state folder, and keeps each version."""

import contextlib
import gc
from pathlib import Path

import trio

from brainfs.daemon import forgetting
from brainfs.daemon.state import LOG_NAME
from brainfs.engine.history.erasing import Overwritten
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.database import damaged_journals
from brainfs.engine.opening import Opened
from brainfs.engine.overwriting import Overwriter
from brainfs.stores.errors import StoreError
from brainfs.text.fingerprint import name_without, without

# A folder needs a moment to take the new versions, and to be rid of the files that they displace.
_TRIES, _PAUSE = 25, 0.1


class Sweep:
    """One pass over this machine. It can be repeated, and a pass that is cut short does no harm."""

    def __init__(self, opened: Opened, folder: Path) -> None:
        self._opened = opened
        self._folder = folder
        self._texts = opened.brain.forgotten.texts
        self._overwriter = Overwriter(opened)
        self.versions = 0
        self.remains: list[str] = []
        self.notes: list[str] = []
        # The files of an attached folder that have a text, and are not synced.
        self.unsynced: list[str] = []
        # Whether blobs are left, which go once a program or an unsent change lets go of them.
        self.is_waiting = False

    @property
    def places(self) -> list[str]:
        return sorted(name_without(path, self._texts) for path in self._overwriter.paths)

    async def run(self, *, stored_too: bool) -> None:
        brain, keeper, overwriter = self._opened.brain, self._opened.history, self._overwriter
        await overwriter.unsent()
        # History comes before it meets the server's, whose contents have the marker.
        await self._history()
        try:
            await brain.verify()
            await brain.front_end.take_in()
            if stored_too:
                await forgetting.send_all(brain, "")
                await overwriter.stored()
        except StoreError as error:
            self.remains.append(f"the brain could not be read: {error}")
            self.is_waiting = True
        await forgetting.send_all(brain, "")
        await overwriter.unsent()  # Some may have been in flight.
        await forgetting.send_all(brain, "")
        await brain.front_end.take_in()
        overwriter.paths |= brain.forgotten.met
        brain.forgotten.met.clear()
        for _ in range(_TRIES):
            if keeper:
                await keeper.catch_up()
            if not await self.blobs_left():
                break
            await trio.sleep(_PAUSE)
        if keeper:
            await keeper.missed.reset()
        names = await self._history()
        self.remains += forgetting.scrub_databases(self._folder)
        self.notes += await trio.to_thread.run_sync(self._plain_files)
        self.remains += [
            f"the name {name_without(name, self._texts)!r} has it; delete that, and forget its path"
            for name in sorted(names)
        ]
        self.remains += [
            f"{name_without(path, self._texts)!r} could not be rewritten: {why}"
            for path, why in sorted(overwriter.problems.items())
        ]
        self.remains += [
            f"{item.path!r} has not been sent yet, so the store may still have it"
            for item in (brain.report().queue if stored_too else ())
            if item.path in overwriter.paths
        ]
        unsynced = await brain.front_end.unsynced_with_texts()
        self.unsynced = [name_without(path, self._texts) for path in unsynced]
        self.remains += [
            f"{path!r} is not synced and still has it; edit or delete that file"
            for path in self.unsynced
        ]
        if left := await self.blobs_left():
            self.is_waiting = True
            self.remains.append(
                f"{len(left)} of the files in {brain.pool.folder} still have it, for an open file "
                "or for unsent work; each is erased once it is not needed"
            )

    async def blobs_left(self) -> set[str]:
        """Let go of those that hold a text, as far as can be."""
        brain, view, overwriter = self._opened.brain, self._opened.view, self._overwriter
        overwriter.let_go(await trio.to_thread.run_sync(overwriter.blobs))
        if not brain.rollbacks.loss():  # The work that the store has lost may be nowhere else.
            brain.let_go_of_the_past(
                lambda p: p in overwriter.paths or forgetting.is_of_no_more_use(view, p)
            )
        gc.collect()
        self._opened.replica.save()
        brain.pool.collect()
        return await trio.to_thread.run_sync(overwriter.blobs)

    async def _history(self) -> set[str]:
        """Returns the paths that have a text in their names."""
        found = Overwritten(0, set(), set())
        try:
            with forgetting.archive_in(self._folder, self._opened.history) as archive:
                found = await archive.overwrite(self._texts) if archive else found
        except HistoryError as error:
            if (remnant := f"the history here may still have it: {error}") not in self.remains:
                self.remains.append(remnant)
        self.versions += found.versions
        self._overwriter.paths |= found.paths
        return found.names

    def _plain_files(self) -> list[str]:
        """The logs, and what was set aside."""
        aside = (file for damaged in damaged_journals(self._folder) for file in damaged.rglob("*"))
        for path in filter(Path.is_file, (*self._folder.glob(f"{LOG_NAME}*"), *aside)):
            with contextlib.suppress(FileNotFoundError), path.open("r+b") as file:
                if (clean := without(data := file.read(), self._texts)) != data:
                    file.seek(0)
                    file.write(clean)
        return forgetting.remove_histories_set_aside(self._folder)
