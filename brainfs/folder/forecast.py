"""What a pass would do, for a dry run. Nothing here changes either side."""

import contextlib

from brainfs.engine.brain import Brain
from brainfs.folder.brain_side import BrainSide
from brainfs.folder.compare import Comparer
from brainfs.folder.decide import Verdict
from brainfs.folder.reconciler import batches
from brainfs.folder.troubles import NotYet, Unsyncable
from brainfs.stores.errors import StoreError


class Forecast:
    """The folder must be open, and the brain listed."""

    def __init__(self, brain: Brain, side: BrainSide, comparer: Comparer) -> None:
        self._brain = brain
        self._side = side
        self._comparer = comparer
        self._ignored = comparer.ignored

    async def steps(self) -> list[tuple[str, Verdict | str]]:
        """Each differing path's next step, or why it has none."""
        steps = list[tuple[str, Verdict | str]]()
        paths = await self._comparer.differences({""}, None)
        for batch in batches(self._brain, sorted(paths)):
            loaded = await self._side.load(batch)
            steps += filter(None, map(self._next_step, batch))
            del loaded
        return steps

    async def foresee_patterns(self) -> None:
        self._ignored.reload()
        await self._comparer.differences({""}, None)
        while self._ignored.has_unread_files and self._ignored.reload():
            await self._comparer.differences({""}, None)
        if trouble := self._ignored.trouble:
            raise trouble
        file = self._ignored.file
        for folder, sources in sorted(file.sources_of.items()):
            loaded = await self._side.load(sources[-1:])
            with contextlib.suppress(NotYet, Unsyncable, ValueError):
                case = self._comparer.case(sources[-1])
                if case.verdict in (Verdict.FETCH, Verdict.DELETE_HERE):
                    blob = case.brain and case.brain.blob
                    file.suppose(folder, blob.whole() if blob else b"")
            del loaded
        self._ignored.compile()

    def _next_step(self, path: str) -> tuple[str, Verdict | str] | None:
        try:
            case = self._comparer.case(path)
            if case.verdict.changes_brain:
                self._brain.check_name(path)
        except (NotYet, StoreError, OSError) as error:
            return path, getattr(error, "strerror", None) or str(error) or "it is being written"
        is_folder = all(state is None or state.kind == "folder" for state in case[2:4])
        return None if is_folder or case.verdict is Verdict.AGREE else (path, case.verdict)
