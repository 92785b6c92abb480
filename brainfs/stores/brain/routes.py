"""Changes that go by the protocol's single routes, for where a batch would lose something.

A write or a rename that sets aside is two requests: the first moves away whatever is at the path.
They are sent at once on one connection, so the path is vacant only while the server turns from one
to the other. A write's second request is an append, which keeps even what arrives in that instant.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import Literal, NamedTuple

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


class Send(NamedTuple):
    """An operation, and how it goes to the server."""

    op: Op
    # In a batch, or by requests of its own. A write by "route" or "batched append" is appended to
    # the vacant path, and so follows whatever got there first.
    by: Literal["batch", "route", "batched append"]
    # The scratch file that takes whatever it replaces.
    aside: str = ""

    @property
    def size(self) -> int:
        return size_of(self.op)


def _is_pair(send: Send) -> bool:
    return bool(send.aside) and not isinstance(send.op, Delete)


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

    async def send(self, sends: Sequence[Send]) -> None:
        """After a failure, the requests under way finish, so that none can land unnoticed."""
        sends = [send._replace(op=await self._fitted(send.op)) for send in sends]
        if len(sends) > _PARALLEL or any(map(_is_pair, sends)):
            for part in in_groups(sends, _PIPELINED, BATCH_BYTES):
                is_quick = self._api.session.http.answers_many
                await (self._send_together if is_quick else self._send_each)(part)
        else:
            await self._send_each(sends)
        for op, _, _ in sends:
            if isinstance(op, Write) and isinstance(op.data, BrainUpload):  # It went unused.
                with contextlib.suppress(NotFound):
                    await self._api.delete(op.data.name)

    async def _fitted(self, op: Op) -> Op:
        """A write that is too large for one append is uploaded, and renamed into place."""
        if not isinstance(op, Write):
            return op
        data = op.data
        if data.size > self._uploads.safe_size and not isinstance(data, BrainUpload):
            data = await self._uploads.upload(op.path, data)  # Which may show that more is safe.
        if data.size > self._uploads.safe_size and isinstance(data, BrainUpload):
            return Rename(op.path, data.name, op.expect)
        return replace(op, data=data)

    def _questions(self, send: Send) -> list[Question]:
        op = send.op
        first = [self._api.renaming(op.path, send.aside)] if send.aside else []
        if isinstance(op, Delete):
            return first
        if isinstance(op, Rename):
            return [*first, self._api.renaming(op.source, op.path)]
        return [*first, self._api.appending(op.path, op.data.read(0, op.data.size))]

    async def _send_together(self, sends: Sequence[Send]) -> None:
        """Any that is refused is sent again alone, which tells why."""
        asked = [self._questions(send) for send in sends]
        try:
            statuses = iter(await self._api.session.post_in_turn([q for qs in asked for q in qs]))
        except Unavailable as error:
            if error.sent:
                self._uploads.record_failure(max(send.size for send in sends))
            raise
        again: list[Send] = []
        faults: list[str] = []
        for send, questions in zip(sends, asked, strict=True):
            op, (*first, last) = send.op, [next(statuses) for _ in questions]
            if last == 500 and (isinstance(op, Delete) or not await self._clear_folder(op.path)):
                faults.append(op.path)
            elif last != 204:
                again.append(send._replace(aside="") if first == [204] else send)
        await self._send_each(again)
        if faults:
            raise ServerFault(f"the server answered 500 for {faults[0]!r}")

    async def _send_each(self, sends: Sequence[Send]) -> None:
        errors: list[StoreError] = []

        async def send_unless_failed(send: Send) -> None:
            try:
                if not errors:
                    await self._send_alone(send.op, send.aside)
            except StoreError as error:
                errors.append(error)

        await gather(send_unless_failed, sends, _PARALLEL)
        if errors:
            raise min(errors, key=_is_answer)

    async def _send_alone(self, op: Op, aside: str) -> None:
        if isinstance(op, Delete):
            await self._api.rename(op.path, aside)
            return
        if aside:
            with contextlib.suppress(NotFound):
                await self._api.rename(op.path, aside)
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
            if isinstance(op, Append):
                raise
            self._uploads.record_refusal(op.data.size)
            await self._api.rename((await self._uploads.upload(op.path, op.data)).name, op.path)
