"""The routes of the `review` extension. An admin sees all proposals, any other token its own."""

from collections.abc import Awaitable, Callable

import msgspec

from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.server.problems import Refusal
from brainfs.server.review import deciding
from brainfs.server.review.desk import MOST_BYTES, Desk
from brainfs.server.review.proposal import Change
from brainfs.stores.base import MIB
from brainfs.stores.errors import Conflict, NotFound, Refused, TooLarge
from brainfs.stores.proposals import AT_ONCE, Decided, Decision, Sides, Waiting

_LARGE_REPLY = 4 * MIB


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
    if not known.keys() >= {*ids}:
        known |= {change.id: change for change in await desk.rejected(author)}
    items: list[Sides] = []
    size = 0
    for change in filter(None, map(known.get, ids)):
        size += sum(one.size for one in change.parts)
        if items and size > _LARGE_REPLY:
            break
        items.append(change.sides)
    return json_response({"items": items})


async def approve(call: Call) -> Response:
    async def land(change: Change, decision: Decision) -> None:
        await deciding.approve(call, change, decision.content)

    return await _decide(call, land, are_rejected=False)


async def reject(call: Call) -> Response:
    async def check(change: Change, decision: Decision) -> None:
        if await call.store.receipt(change.key) is not None:
            raise Conflict("an approval that was cut short has landed; approve it to finish that")

    return await _decide(call, check, are_rejected=True)


async def _decide(
    call: Call, act: Callable[[Change, Decision], Awaitable[None]], *, are_rejected: bool
) -> Response:
    call.grant.check_admin("approve or reject")
    body = await read_json(call.request, call.shared.memory, _Decisions, MOST_BYTES)
    _check_count(len(body.items))
    outcomes = []
    desk = await _desk(call)
    known = {change.id: change for change in desk.changes()}
    for decision in body.items:
        change, problem = known.pop(decision.id, None), None
        async with call.brain.writing:  # Others may write between any two.
            try:
                if change is None or not desk.has(change):
                    raise NotFound("no such proposal waits; it has been changed or decided since")
                for one in change.parts:
                    call.grant.check_path(one.path)
                await act(change, decision)
                await desk.remove([change], are_rejected=are_rejected)
            except (Conflict, NotFound, Refused, Refusal) as error:
                problem = str(error)
        outcomes.append(Decided(decision.id, change.proposal.path if change else "", problem))
    await desk.expire()
    return json_response({"items": outcomes})
