"""Talks to the process that runs the model."""

import os
import struct
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import msgspec
import trio

from brainfs.search.meaning.models import ModelError, check_extra, read_card
from brainfs.stores.errors import printable

# Each message is MessagePack, after its length.
HEADER = struct.Struct("<I")
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
# No request needs nearly so long, so the process must be stuck.
_PATIENCE = 120.0


class Embed(msgspec.Struct, tag=True):
    """Asks for the vector of each passage."""

    passages: Sequence[str]


class Compare(msgspec.Struct, tag=True):
    """Asks how close to the query each note in a file of vectors is."""

    query: str
    file: bytes


class Compared(msgspec.Struct):
    """Each list has an item for each note."""

    paths: list[str]
    checksums: list[int]
    # Of its closest passage: about 0 for one that is unrelated, and 1 for the query itself.
    closeness: list[float]
    # Which passage that is.
    passages: list[int]


class ModelReply(msgspec.Struct):
    """The answer to either request, or why there is none."""

    vectors: list[bytes] = []
    compared: Compared | None = None
    error: str = ""


def framed(message: msgspec.Struct) -> bytes:
    data = msgspec.msgpack.encode(message)
    return HEADER.pack(len(data)) + data


class Embedder:
    """One model's process, which is started when it is needed and again after any fault.

    Requests take turns, so a search waits for one short request of the background work at most.
    Whatever goes wrong is a `ModelError`.
    """

    def __init__(self, model: Path) -> None:
        self.model = model
        self._process: trio.Process | None = None
        self._turn = trio.StrictFIFOLock()

    async def embed(self, passages: Sequence[str]) -> list[bytes]:
        return (await self._ask(Embed(passages))).vectors

    async def compare(self, query: str, file: Path) -> Compared:
        reply = await self._ask(Compare(query.encode(errors="replace").decode(), os.fsencode(file)))
        assert reply.compared
        return reply.compared

    async def _ask(self, request: Embed | Compare) -> ModelReply:
        async with self._turn:
            try:
                with trio.fail_after(_PATIENCE):
                    reply = await self._exchange(framed(request))
            except BaseException as error:
                await self.aclose()  # Its answer would be taken for that of the next request.
                if isinstance(error, OSError | trio.BrokenResourceError | trio.TooSlowError):
                    raise ModelError("the model's process has failed; see the log") from None
                raise
        if reply.error:
            raise ModelError(f"the model has failed: {printable(reply.error)}")
        return reply

    async def _exchange(self, request: bytes) -> ModelReply:
        if self._process and self._process.returncode is not None:
            await self.aclose()
        if self._process is None:
            check_extra()
            read_card(self.model)
            self._process = await trio.lowlevel.open_process(
                [sys.executable, "-m", "brainfs.search.meaning.worker", self.model],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                cwd="/",
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
        pipes, data = self._process.stdio, bytearray()
        assert pipes
        await pipes.send_all(request)
        while len(data) < HEADER.size or len(data) < HEADER.size + HEADER.unpack_from(data)[0]:
            if not (piece := await pipes.receive_some()):
                raise trio.BrokenResourceError
            data += piece
        return msgspec.msgpack.decode(data[HEADER.size :], type=ModelReply)

    async def aclose(self) -> None:
        if process := self._process:
            self._process = None
            process.kill()
            with trio.CancelScope(shield=True):
                await process.wait()
                assert process.stdio
                await process.stdio.aclose()
