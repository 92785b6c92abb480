"""The routes of the `review` extension, on which a person decides about proposals."""

from collections.abc import Sequence
from typing import Generic, TypeVar

import msgspec

from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import Api
from brainfs.stores.errors import Garbled, Invalid
from brainfs.stores.http import decode_json
from brainfs.stores.paths import check_path
from brainfs.stores.proposals import AT_ONCE, Decided, Decision, Proposed, Sides, Waiting

T = TypeVar("T")

# Both sides of one proposal come whole, however large they are.
_LARGEST_REPLY = 1 << 30


class _Items(msgspec.Struct, Generic[T]):
    items: list[T]


class ServerProposals:
    """The proposals that this token may see. Their paths are those of the whole brain."""

    def __init__(self, api: Api) -> None:
        self._api = api

    @property
    def is_offered(self) -> bool:
        """As of the server's last answer."""
        return ext.REVIEW in self._api.offered

    async def _call(self, route: str, kind: type[T], body: object = None) -> T:
        data = await self._api.call(
            "GET" if body is None else "POST",
            f"/review{route}",
            lambda reply: reply.body(_LARGEST_REPLY),
            body=None if body is None else msgspec.json.encode(body),
        )
        return decode_json(data, kind)

    async def waiting(self) -> Waiting:
        return await self._call("/waiting", Waiting)

    async def listing(self, *, rejected: bool = False) -> list[Proposed]:
        """Oldest first."""
        found = (await self._call("?rejected=true" if rejected else "", _Items[Proposed])).items
        try:
            for one in found:
                check_path(one.path)
                check_path(one.source or one.path)
        except Invalid as error:
            raise Garbled(f"the server listed a proposal with a bad path: {error}") from None
        return found

    async def read_some(self, ids: Sequence[str]) -> tuple[dict[str, Sides], int]:
        """The sides of the first so many, by id, without those that are gone."""
        ids = ids[:AT_ONCE]
        items = (await self._call("/read", _Items[Sides], {"ids": list(ids)})).items
        found = {one.id: one for one in items}
        return found, max((n for n, one in enumerate(ids, 1) if one in found), default=len(ids))

    async def decide(self, decisions: Sequence[Decision], *, approve: bool) -> list[Decided]:
        """Up to `AT_ONCE`. The answers are in the same order."""
        route = "/approve" if approve else "/reject"
        answers = (await self._call(route, _Items[Decided], _Items(list(decisions)))).items
        if [one.id for one in answers] != [one.id for one in decisions]:
            raise Garbled("the server answered about other proposals than it was asked about")
        return answers
