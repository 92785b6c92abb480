"""The texts that have been forgotten, as far as sending and an attached folder must know them."""

from collections.abc import Awaitable, Callable

import trio

from brainfs.engine.data.blobs import Blob, BlobPool
from brainfs.text.fingerprint import Fingerprint, without

# In seconds: how often sending looks whether it is still held up.
_PERIOD = 0.05


async def _nothing() -> None:
    pass


class ForgottenTexts:
    """The daemon fills it in."""

    def __init__(self, pool: BlobPool) -> None:
        self._pool = pool
        self.texts: list[Fingerprint] = []
        # The paths at which a text has been met on this machine since the last sweep.
        self.met: set[str] = set()
        # Nothing is sent while a text is about to be forgotten.
        self.is_expected = False
        # Puts the marker into unsent changes, for the erasures that the store has just told of.
        # It is called before each commit and each round of a folder.
        self.learn: Callable[[], Awaitable[None]] = _nothing

    async def before_sending(self) -> None:
        await self.learn()
        while self.is_expected:
            await trio.sleep(_PERIOD)

    def without(self, blob: Blob | None) -> Blob | None:
        """With the marker in place of each text. It is the same blob if it has none."""
        if not self.texts or blob is None or blob.file is None or blob.is_spoilt:
            return blob
        clean = without(data := blob.whole(), self.texts)
        return blob if clean == data else self._pool.store(clean)
