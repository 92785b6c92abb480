"""Large contents, uploaded ahead of the commit that names them."""

import time
from dataclasses import dataclass, field

from brainfs.stores.base import Payload
from brainfs.stores.errors import TooLarge
from brainfs.stores.k2v.blobs import Blobs
from brainfs.stores.k2v.layout import UPLOAD_TIME, Ref


@dataclass
class K2vUpload:
    """A payload whose blobs are in Garage, as far as `chunks` says."""

    data: Payload
    parts: tuple[Ref, ...]
    chunks: int = 0
    began: float = field(default_factory=time.time)

    @property
    def size(self) -> int:
        return self.data.size

    def read(self, offset: int, length: int) -> bytes:
        return self.data.read(offset, length)

    @property
    def is_safe(self) -> bool:
        """Whether `gc` is sure to leave the blobs alone for a good while yet."""
        return time.time() - self.began < UPLOAD_TIME / 2


class K2vUploads:
    """Remembers how far each upload has come, so that a repeat goes on from there."""

    def __init__(self, blobs: Blobs) -> None:
        self._blobs = blobs
        self._by_path: dict[str, K2vUpload] = {}

    async def upload(self, path: str, data: Payload) -> K2vUpload:
        upload = self._by_path.get(path)
        if upload is None or upload.data != data or not upload.is_safe:
            await self.discard(path)
            self._by_path[path] = upload = K2vUpload(data, self._blobs.plan(data.size))
        try:
            while upload.chunks < sum(len(ref.chunk_keys) for ref in upload.parts):
                upload.chunks = await self._blobs.upload_from(upload.parts, data, upload.chunks)
        except TooLarge:
            if not self._blobs.outgrows_gateway(upload.parts):
                raise
            await self.discard(path)
            return await self.upload(path, data)
        return upload

    def forget(self, data: K2vUpload) -> None:
        """A commit has used it."""
        self._by_path = {path: held for path, held in self._by_path.items() if held is not data}

    async def discard(self, path: str) -> None:
        if upload := self._by_path.pop(path, None):
            await self._blobs.mark_committed(upload.parts)  # `gc` need not wait for a commit.
