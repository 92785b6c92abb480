"""Changes that go by the protocol's single routes, for where a batch would lose something.

A write or a rename with an `aside` is two requests: the first moves away whatever is at the path.
They are sent at once on one connection, so the path is vacant only while the server turns from one
to the other. A write's second request is an append, which keeps even what arrives in that instant.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence

from msgspec.structs import replace

from brainfs.stores.base import in_groups
from brainfs.stores.brain.api import BATCH_BYTES, Api
from brainfs.stores.brain.upload import BrainUpload, BrainUploads
from brainfs.stores.errors import Garbled, NotFound, ServerFault, StoreError, TooLarge, Unavailable
from brainfs.stores.ops import Append, Delete, Op, Rename, Write, size_of
from brainfs.stores.pipeline import Question
from brainfs.stores.tasks import gather

_PARALLEL = 16
_PIPELINED = 256


def _is_pair(op: Op) -> bool:
    return isinstance(op, Write | Rename) and bool(op.aside)


def _is_answer(error: StoreError) -> bool:
    """Whether the request is known to be over. An error that leaves that open counts for more."""
    return not isinstance(error, Garbled) and not (isinstance(error, Unavailable) and error.sent)


class Routes:
    """Sends the operations of a commit that must not go in a batch, several at a time."""

    def __init__(
        self, api: Api, uploads: BrainUploads, clear_folder: Callable[[str], Awaitable[bool]]
    ) -> None:
        """`clear_folder` moves an empty folder out of a file's way, and says if there was one."""
        self._api = api
        self._uploads = uploads
        self._clear_folder = clear_folder

    async def send(self, ops: Sequence[Op]) -> None:
        """After a failure, the requests under way finish, so that none can land unnoticed."""
        ops = [await self._fitted(op) for op in ops]
        payloads = [op.data for op in ops if isinstance(op, Write)]
        if len(ops) > _PARALLEL or any(map(_is_pair, ops)):
            for part in in_groups(ops, _PIPELINED, BATCH_BYTES, size_of):
                is_quick = self._api.session.http.answers_many
                await (self._send_together if is_quick else self._send_each)(part)
        else:
            await self._send_each(ops)
        for unused in payloads:
            if isinstance(unused, BrainUpload):
                with contextlib.suppress(NotFound):
                    await self._api.delete(unused.name)

    async def _fitted(self, op: Op) -> Op:
        """A write that is too large for one append is uploaded, and renamed into place."""
        if not isinstance(op, Write):
            return op
        data = op.data
        if data.size > self._uploads.safe_size and not isinstance(data, BrainUpload):
            data = await self._uploads.upload(op.path, data)  # Which may show that more is safe.
        if data.size > self._uploads.safe_size and isinstance(data, BrainUpload):
            return Rename(op.path, data.name, op.expect, op.aside)
        return replace(op, data=data)

    def _questions(self, op: Op) -> list[Question]:
        first = []
        if not isinstance(op, Append) and op.aside:
            first = [self._api.renaming(op.path, op.aside)]
        if isinstance(op, Delete):
            return first
        if isinstance(op, Rename):
            return [*first, self._api.renaming(op.source, op.path)]
        return [*first, self._api.appending(op.path, op.data.read(0, op.data.size))]

    async def _send_together(self, ops: Sequence[Op]) -> None:
        """Any that is refused is sent again alone, which tells why."""
        asked = [self._questions(op) for op in ops]
        try:
            statuses = iter(await self._api.session.post_in_turn([q for qs in asked for q in qs]))
        except Unavailable as error:
            if error.sent:
                self._uploads.record_failure(max(map(size_of, ops)))
            raise
        again: list[Op] = []
        faults: list[str] = []
        for op, questions in zip(ops, asked, strict=True):
            *first, last = (next(statuses) for _ in questions)
            if last == 500 and (isinstance(op, Delete) or not await self._clear_folder(op.path)):
                faults.append(op.path)
            elif last != 204:
                is_aside = first == [204] and not isinstance(op, Append)
                again.append(_without_aside(op) if is_aside else op)
        await self._send_each(again)
        if faults:
            raise ServerFault(f"the server answered 500 for {faults[0]!r}")

    async def _send_each(self, ops: Sequence[Op]) -> None:
        errors: list[StoreError] = []

        async def send(op: Op) -> None:
            try:
                if not errors:
                    await self._send_alone(op)
            except StoreError as error:
                errors.append(error)

        await gather(send, ops, _PARALLEL)
        if errors:
            raise min(errors, key=_is_answer)

    async def _send_alone(self, op: Op) -> None:
        if isinstance(op, Delete):
            await self._api.rename(op.path, op.aside)
            return
        if not isinstance(op, Append) and op.aside:
            with contextlib.suppress(NotFound):
                await self._api.rename(op.path, op.aside)
        try:
            await self._fill(op)
        except ServerFault:
            if not await self._clear_folder(op.path):
                raise
            await self._fill(op)

    async def _fill(self, op: Write | Append | Rename) -> None:
        if isinstance(op, Rename):
            await self._api.rename(op.source, op.path)
            return
        try:
            await self._api.append(op.path, op.data.read(0, op.data.size))
        except TooLarge:
            if isinstance(op, Append) and not op.creates:
                raise
            self._uploads.record_refusal(op.data.size)
            await self._api.rename((await self._uploads.upload(op.path, op.data)).name, op.path)


def _without_aside(op: Op) -> Op:
    return op if isinstance(op, Append) else replace(op, aside="")
