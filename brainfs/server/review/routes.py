"""The routes of the `review` extension. An admin sees all proposals, any other token its own."""

import itertools
from collections.abc import Awaitable, Callable, Sequence

import msgspec

from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.server.problems import Refusal
from brainfs.server.review import deciding
from brainfs.server.review.desk import MOST_BYTES, Desk
from brainfs.server.review.proposal import Change
from brainfs.stores.base import MIB, in_groups
from brainfs.stores.errors import Conflict, NotFound, Refused, TooLarge
from brainfs.stores.local import LocalStore
from brainfs.stores.proposals import AT_ONCE, Decided, Decision, Sides, Waiting

_LARGE_REPLY = 4 * MIB
# So many proposals are decided in one commit at most, and then other writers have their turn.
_TOGETHER = 20
_GONE = "no such proposal waits; it has been changed or decided since"


class _Ids(msgspec.Struct):
    ids: list[str]


class _Decisions(msgspec.Struct):
    items: list[Decision]


async def _desk(call: Call) -> Desk:
    await call.brain.desk.refresh()
    return call.brain.desk


def _author(call: Call) -> str | None:
    """Whose proposals the sender may see. None is everybody's."""
    return None if call.grant.is_admin else call.grant.author or ""


def _check_count(count: int) -> None:
    if count > AT_ONCE:
        raise TooLarge(f"a request names at most {AT_ONCE} proposals")


async def listing(call: Call) -> Response:
    desk, author = await _desk(call), _author(call)
    changes = await desk.rejected(author) if call.request.flag("rejected") else desk.changes(author)
    return json_response({"items": await desk.described(changes)})


async def waiting(call: Call) -> Response:
    times = [one.proposal.since for one in (await _desk(call)).changes(_author(call))]
    return json_response(Waiting(len(times), min(times, default=None), call.grant.is_admin))


async def read(call: Call) -> Response:
    ids = (await read_json(call.request, call.shared.memory, _Ids)).ids
    _check_count(len(ids))
    desk, author = await _desk(call), _author(call)
    known = {change.id: change for change in desk.changes(author)}
    if others := {*ids} - known.keys():
        known |= {change.id: change for change in await desk.rejected(author, others)}
    items: list[Sides] = []
    size = 0
    for change in filter(None, map(known.get, ids)):
        size += sum(one.size for one in change.parts)
        if items and size > _LARGE_REPLY:
            break
        items.append(change.sides)
    return json_response({"items": items})


async def approve(call: Call) -> Response:
    async def land(changes: Sequence[Change], edited: bytes | None) -> None:
        await deciding.approve(call, changes, edited)
        await call.brain.desk.remove(changes, are_rejected=False)

    return await _decide(call, land, _TOGETHER if isinstance(call.store, LocalStore) else 1)


async def reject(call: Call) -> Response:
    async def turn_down(changes: Sequence[Change], _: bytes | None) -> None:
        if any([await call.store.receipt(change.key) is not None for change in changes]):
            raise Conflict("an approval that was cut short has landed; approve it to finish that")
        await call.brain.desk.remove(changes, are_rejected=True)

    return await _decide(call, turn_down, _TOGETHER)


async def _decide(
    call: Call, act: Callable[[Sequence[Change], bytes | None], Awaitable[None]], most: int
) -> Response:
    """`act` gets up to `most` of one author. If it fails, each half is tried by itself."""
    call.grant.check_admin("approve or reject")
    asked = (await read_json(call.request, call.shared.memory, _Decisions, MOST_BYTES)).items
    _check_count(len(asked))
    desk = await _desk(call)
    known = {change.id: change for change in desk.changes()}
    found = {n: known.pop(one.id) for n, one in enumerate(asked) if one.id in known}
    problems = {n: _GONE for n in range(len(asked)) if n not in found}

    async def settle(positions: list[int]) -> None:
        changes = [found[n] for n in positions]
        try:
            async with call.brain.writing:
                if not all(map(desk.has, changes)):
                    raise NotFound(_GONE)
                for one in itertools.chain.from_iterable(change.parts for change in changes):
                    call.grant.check_path(one.path)
                await act(changes, asked[positions[0]].content)
        except (Conflict, NotFound, Refused, Refusal) as error:
            if half := len(positions) // 2:
                await settle(positions[:half])
                await settle(positions[half:])
            else:
                problems[positions[0]] = str(error)

    def kind(n: int) -> str | int:
        return found[n].proposal.author if asked[n].content is None else n

    for _, alike in itertools.groupby(found, kind):
        for positions in in_groups(alike, most, MIB, lambda n: found[n].proposal.size):
            await settle(positions)
    await desk.expire()
    paths = {n: change.proposal.path for n, change in found.items()}
    outcomes = [Decided(one.id, paths.get(n, ""), problems.get(n)) for n, one in enumerate(asked)]
    return json_response({"items": outcomes})
