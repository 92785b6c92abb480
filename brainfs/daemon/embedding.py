"""The part of a daemon that embeds the notes, once the user has chosen a model."""

import os
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.indexing import Indexer
from brainfs.daemon.messages.search import ChooseModel
from brainfs.daemon.messages.status import EmbeddingStatus, Status
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.search.index import erase
from brainfs.search.meaning.embedder import Embedder
from brainfs.search.meaning.keeper import VectorKeeper
from brainfs.search.meaning.models import ModelError, check_extra, read_card
from brainfs.search.meaning.vectors import VECTORS_NAME
from brainfs.stores.paths import is_within

# It holds the path of the chosen model's folder. The format is part of the name.
CHOICE_NAME = "search-model-1"


class Embedding(Part):
    """Without a model it does nothing. The choice of one lasts from one daemon to the next."""

    def __init__(self, view: View, replica: Replica, indexer: Indexer, folder: Path) -> None:
        self._view = view
        self._replica = replica
        self._indexer = indexer
        self._choice, self._file = folder / CHOICE_NAME, folder / VECTORS_NAME
        self._working = trio.CancelScope()
        # Held while the background work runs, and while the model is changed.
        self._turn = trio.StrictFIFOLock()
        self.vectors = self._open()

    def _open(self) -> VectorKeeper | None:
        try:
            model = os.fsdecode(self._choice.read_bytes())
        except OSError:
            return None
        index = self._indexer.keeper
        return VectorKeeper(index, Embedder(Path(model)), self._file, self._is_gone)

    def _is_gone(self, path: str) -> bool:
        is_sure = not self._indexer.is_behind and self._replica.is_listed()
        return is_sure and self._view.kind(path) != "file"

    def commands(self) -> Handlers:
        return {ChooseModel: self._choose}

    async def _choose(self, asked: ChooseModel, send: Send[None]) -> bool:
        chosen = str(self.vectors.embedder.model) if self.vectors else ""
        if asked.folder is not None and asked.folder != chosen:
            if asked.folder:
                try:
                    check_extra()
                    read_card(Path(asked.folder))
                except ModelError as error:
                    raise Failure(str(error)) from None
            self._working.cancel()
            async with self._turn:
                self._switch(asked.folder)
        return self.vectors is not None

    def _switch(self, model: str) -> None:
        if model:
            (new := self._choice.with_suffix(".new")).write_bytes(os.fsencode(model))
            new.replace(self._choice)
        else:
            self._choice.unlink(missing_ok=True)
        erase(self._file)
        self.vectors = self._open()

    async def run(self) -> None:
        while True:
            self._working = working = trio.CancelScope()
            async with self._turn:
                with working:
                    if self.vectors is None:
                        await trio.sleep_forever()
                    ending = self.vectors
                    try:
                        await ending.run()
                    finally:
                        self.vectors = self._open()
                        await ending.embedder.aclose()

    def describe(self, status: Status) -> None:
        if (vectors := self.vectors) is None:
            return
        try:
            model, problem = read_card(vectors.embedder.model).name, vectors.problem
        except ModelError as error:
            model, problem = "", str(error)
        files = len(self._indexer.keeper.stamps)
        status.embedding = EmbeddingStatus(model, files, files - len(vectors.left()), problem)

    async def forget(self, path: str) -> None:
        view = self._view
        if self.vectors:
            # A note that the brain no longer has may be this one, under an earlier name.
            await self.vectors.forget(lambda p: is_within(p, path) or view.kind(p) != "file")
        else:
            erase(self._file)
