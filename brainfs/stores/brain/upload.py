"""Large files, uploaded under a hidden name: whole, or in pieces that suit the link's speed."""

import contextlib
import hashlib
from dataclasses import dataclass

import trio

from brainfs.stores.base import Payload
from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.api import BODY_LIMIT, Api
from brainfs.stores.errors import Busy, Conflict, NotFound, TimedOut, TooLarge, Unavailable
from brainfs.stores.paths import UPLOAD_PREFIX

# Every link is expected to carry this many bytes in one request.
ONE_REQUEST = 256 * 1024
_SMALLEST_PIECE = 256
# A piece should take between these many seconds.
_QUICK, _SLOW = 1.0, 4.0


@dataclass(frozen=True)
class BrainUpload:
    """A payload whose bytes are on the server already, as the hidden file `name`."""

    name: str
    data: Payload

    @property
    def size(self) -> int:
        return self.data.size

    def read(self, offset: int, length: int) -> bytes:
        return self.data.read(offset, length)


class BrainUploads:
    """Uploads files out of sight, and learns from each request how much the link can carry."""

    def __init__(self, api: Api, client_id: str) -> None:
        self._api = api
        self._client_id = client_id
        self._piece = ONE_REQUEST
        self._largest_piece = BODY_LIMIT
        self._tries_whole = True

    @property
    def safe_size(self) -> int:
        """The largest body that one request can be expected to carry."""
        return min(max(self._piece, ONE_REQUEST), self._largest_piece)

    def record_failure(self, size: int) -> None:
        """A request with a body of this size got no answer."""
        if size > ONE_REQUEST:
            self._piece = min(self._piece, size // 2)

    def record_refusal(self, size: int) -> None:
        """A body of this size is too large for the server."""
        self._largest_piece = max(min(self._largest_piece, size // 2), _SMALLEST_PIECE)
        self._piece = min(self._piece, self._largest_piece)

    def _name(self, path: str) -> str:
        """A retry, also by a later run of this client, reuses the name."""
        return UPLOAD_PREFIX + hashlib.sha256(f"{self._client_id}/{path}".encode()).hexdigest()[:24]

    async def upload(self, path: str, data: Payload) -> BrainUpload:
        name = self._name(path)
        if not await self._send_whole(name, data):
            offset = await self._send_piece(name, data, 0)
            while offset < data.size:
                offset = await self._send_piece(name, data, offset)
        entry = await self._api.find(name)
        if entry is None or entry.size != data.size:
            raise Conflict(f"the upload of {path!r} was disturbed")
        return BrainUpload(name, data)

    async def _send_whole(self, name: str, data: Payload) -> bool:
        """A gateway or a poor link may not carry that. After one failure, it is pieces for good."""
        if not (self._tries_whole and ext.UPLOADS in self._api.offered and data.size > BODY_LIMIT):
            return False
        try:
            await self._api.put(name, data)
        except Busy:
            return False
        except (TooLarge, Unavailable) as error:
            if isinstance(error, Unavailable) and not error.sent:
                raise
            self._tries_whole = False
        return self._tries_whole

    async def _send_piece(self, name: str, data: Payload, offset: int) -> int:
        """Return how much of `data` the server has afterwards."""
        while True:
            piece, began = data.read(offset, self._piece), trio.current_time()
            try:
                await (self._api.append if offset else self._api.put)(name, piece)
            except (TooLarge, TimedOut) as error:
                if len(piece) <= _SMALLEST_PIECE:
                    raise
                self._piece = len(piece) // 2
                if isinstance(error, TooLarge):
                    self._largest_piece = self._piece
                    continue
                # Should the piece still land later, the final size shows it.
                entry = await self._api.find(name)
                if not (offset and entry and entry.size == offset + len(piece)):
                    continue
            else:
                took = trio.current_time() - began
                if took > _SLOW:
                    self._piece = max(self._piece // 2, _SMALLEST_PIECE)
                elif took < _QUICK:
                    self._piece = min(self._piece * 2, self._largest_piece)
            return offset + len(piece)

    async def discard(self, path: str) -> None:
        with contextlib.suppress(NotFound):
            await self._api.delete(self._name(path))
