"""History's answers about one moment, for a front end that shows the past as folders."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator

from brainfs.engine.data.past import OldFile
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.reader import Reader, below
from brainfs.engine.history.records import HistoryError, PastVersion
from brainfs.stores.errors import NotFound, StoreError
from brainfs.text import when


class RecordedPast:
    """The `Past` of a brain whose history is kept."""

    def __init__(self, keeper: HistoryKeeper) -> None:
        self._keeper = keeper
        # History is known to be whole up to this moment.
        self._caught_up = 0

    async def reaches(self, moment: int) -> bool:
        with _failing():
            if moment >= self._caught_up:
                began = when.now()
                await self._keeper.catch_up()
                self._caught_up = began
            return moment >= await self._keeper.archive.ask(Reader.horizon)

    async def find(self, path: str, moment: int) -> OldFile | None:
        with _failing():
            return await self._keeper.archive.ask(lambda reader: _find(reader, path, moment))

    async def list(self, folder: str, moment: int) -> dict[str, OldFile]:
        with _failing():
            return await self._keeper.archive.ask(lambda reader: _list(reader, folder, moment))

    async def open(self, number: int) -> Callable[[int, int], Awaitable[bytes]] | None:
        with _failing():
            version = await self._version(number)
            if version.content.is_missing:
                await self._keeper.bring([version.path])
                version = await self._version(number)

        async def read(offset: int, length: int) -> bytes:
            with _failing():
                return await self._keeper.archive.read(version.content, offset, length)

        return read if version.content.is_kept else None

    async def _version(self, number: int) -> PastVersion:
        for version in await self._keeper.archive.ask(lambda reader: reader.versions([number])):
            return version
        raise NotFound(f"history has no version {number}")


@contextlib.contextmanager
def _failing() -> Iterator[None]:
    try:
        yield
    except HistoryError as error:
        raise StoreError(str(error)) from None


def _described(reader: Reader, path: str, version: PastVersion, moment: int) -> OldFile:
    """`version` is that of the file at `path`, or of some file below it."""
    number = version.id if version.path == path else None
    return OldFile(number, version.content.size, version.time, reader.mode(path, moment))


def _find(reader: Reader, path: str, moment: int) -> OldFile | None:
    version = reader.last(path, moment)
    if not (version and version.content.exists):
        version = reader.first_file(*below(path), moment)
    return _described(reader, path, version, moment) if version else None


def _list(reader: Reader, folder: str, moment: int) -> dict[str, OldFile]:
    listed: dict[str, OldFile] = {}
    prefix, end = below(folder)
    start = prefix
    while version := reader.first_file(start, end, moment):
        name, is_deeper, _ = version.path[len(prefix) :].partition("/")
        listed.setdefault(name, _described(reader, prefix + name, version, moment))
        start = f"{prefix}{name}/\U0010ffff" if is_deeper else version.path
        start = max(start, version.path)
    return listed
