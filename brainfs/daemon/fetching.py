"""The daemon's side of `brainfs fetch`, and what `status` says about the replica."""

import errno

from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages.status import Fetch, Held, ReplicaStatus, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.stores.base import MIB
from brainfs.stores.errors import printable
from brainfs.stores.paths import check_path
from brainfs.text.naming import named


class Fetching(Part):
    """Answers `fetch`, and adds to the status how much of the brain is on this machine."""

    def __init__(self, view: View, replica: Replica) -> None:
        self._replica = replica
        self._view = view
        self._cache_size = view.settings.cache_size

    def commands(self) -> Handlers:
        return {Fetch: self._fetch}

    def describe(self, status: Status) -> None:
        held, is_listed = self._replica.holdings(), self._replica.is_listed()
        status.replica = ReplicaStatus(
            *held,
            listed=is_listed,
            fits=held.needs <= self._cache_size,
            ready_offline=is_listed and held.files_here == held.files,
        )

    async def _fetch(self, asked: Fetch, send: Send[Held]) -> Held:
        if path := asked.path:
            check_path(path)
        # A file that was moved here and not sent yet still has its old name on the store.
        origin = self._view.origin(path) or path
        try:
            errors = await self._replica.fetch(origin, lambda held: send(Held(*held)))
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
            names = named(sorted(errors), 1, printable)
            raise Failure(f"cannot fetch {names}: {explain(errors[min(errors)])}")
        return Held(*self._replica.holdings(origin))
