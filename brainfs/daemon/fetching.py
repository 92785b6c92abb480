"""The daemon's side of `brainfs fetch`, and what `status` says about the replica."""

import errno
from collections.abc import Mapping

from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.parts import Command, ControlRequest, Message, Part
from brainfs.engine.parts import Engine
from brainfs.engine.replica.replica import Holdings
from brainfs.stores.base import MIB
from brainfs.stores.errors import printable
from brainfs.stores.paths import check_path


class Fetching(Part):
    """Answers `fetch`, and adds to the status how much of the brain is on this machine."""

    def __init__(self, engine: Engine) -> None:
        self._replica = engine.replica
        self._view = engine.view
        self._cache_size = engine.settings.cache_size

    def commands(self) -> Mapping[str, Command]:
        return {"fetch": self._fetch}

    def status(self) -> Message:
        held, is_listed = self._replica.holdings(), self._replica.is_listed()
        verdicts = {
            "listed": is_listed,
            "fits": held.needs <= self._cache_size,
            "ready_offline": is_listed and held.files_here == held.files,
        }
        return {"replica": held._asdict() | verdicts}

    async def _fetch(self, request: ControlRequest) -> Message:
        async def tell(held: Holdings) -> None:
            await request.send({"progress": held._asdict()})

        if path := request.arguments["path"]:
            check_path(path)
        # A file that was moved here and not sent yet still has its old name on the store.
        origin = self._view.origin(path) or path
        try:
            errors = await self._replica.fetch(origin, tell)
        except OSError as error:
            if error.errno != errno.EFBIG:
                raise
            needs = -(-self._replica.holdings(origin).needs // MIB)
            limit = self._cache_size / MIB
            raise Failure(
                f"it cannot fit: it takes {needs}M, and cache_size is {limit:.4g}M;"
                " fetch less, or mount with a larger -o cache_size"
            ) from None
        if self._view.kind(path) is None:
            raise Failure(f"there is no {printable(path)} in the brain")
        if errors:
            first = min(errors)
            others = f" and {len(errors) - 1} more" if len(errors) > 1 else ""
            raise Failure(f"cannot fetch {printable(first)}{others}: {explain(errors[first])}")
        return self._replica.holdings(origin)._asdict()
