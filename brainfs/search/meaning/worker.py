"""The process that runs a model. It keeps nothing, and ends when its input does."""

import contextlib
import os
import sys
from pathlib import Path

import msgspec
import numpy as np
import onnxruntime
from numpy.typing import NDArray
from tokenizers import Tokenizer, Truncation

from brainfs.search.meaning.embedder import HEADER, Compare, Compared, Embed, ModelReply, framed
from brainfs.search.meaning.models import NETWORK, TOKENIZER, read_card
from brainfs.search.meaning.vectors import stored_notes

_MOST_TOKENS = 512
_NICENESS = 5
# Vectors are compared in blocks of about this many bytes, which stay in the processor's cache.
_BLOCK = 128 * 1024
# Models differ in how alike they find texts that have nothing in common. These show it.
_UNRELATED = (
    "The kettle is on the second shelf, next to the blue jar.",
    "Invoices are due within thirty days of delivery.",
    "Glaciers carved these valleys during the last ice age.",
    "The function returns an empty list if the file is missing.",
    "She asked whether the train had already left.",
    "The committee met on Tuesday and agreed on three changes.",
    "Add the flour slowly, and stir until the dough is smooth.",
    "The second movement opens with a theme for the cellos.",
)


class Model:
    """A loaded model. It uses one core, and a text's vector does not depend on any other text."""

    def __init__(self, folder: Path) -> None:
        self._card = read_card(folder)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self._session = onnxruntime.InferenceSession(
            folder / NETWORK, options, providers=["CPUExecutionProvider"]
        )
        self._tokenizer = Tokenizer.from_file(folder / TOKENIZER).compile()
        unrelated = [self._vector(self._card.passage_prefix + text) for text in _UNRELATED]
        self._unrelated = np.mean(unrelated, axis=0)
        self._stored = np.dtype([("scale", "<f4"), ("steps", "i1", self._unrelated.shape)])

    def _vector(self, text: str) -> NDArray[np.float32]:
        tokens = self._tokenizer.encode(text, padding=None, truncation=Truncation(_MOST_TOKENS))
        ids = np.array([tokens.ids], np.int64)
        known = {
            "input_ids": ids,
            "position_ids": np.arange(ids.size, dtype=np.int64)[None],
            "attention_mask": np.ones_like(ids),
            "token_type_ids": np.zeros_like(ids),
        }
        inputs = {wanted.name: known[wanted.name] for wanted in self._session.get_inputs()}
        states = np.atleast_2d(self._session.run(None, inputs)[0][0])
        vector = states[0] if self._card.uses_first_token else states.mean(axis=0)
        return np.asarray(vector / np.linalg.norm(vector), np.float32)

    def embed(self, passage: str) -> bytes:
        """A scale, and then a byte for each dimension."""
        vector = self._vector(self._card.passage_prefix + passage)
        scale = np.abs(vector).max() / 127
        return np.array((scale, np.rint(vector / scale)), self._stored).tobytes()

    def compare(self, query: str, file: Path) -> Compared:
        vector = self._vector(self._card.query_prefix + query)
        paths, checksums, counts, likenesses = [], [], [], []
        block = bytearray()

        def weigh_block() -> None:
            rows = np.frombuffer(bytes(block), self._stored)
            likenesses.append(rows["steps"].astype(np.float32) @ vector * rows["scale"])
            block.clear()

        for path, checksum, vectors in stored_notes(file):
            paths.append(path)
            checksums.append(checksum)
            counts.append(len(vectors) // self._stored.itemsize)
            block += vectors
            if len(block) > _BLOCK:
                weigh_block()
        if not paths:
            return Compared([], [], [], [])
        weigh_block()
        likeness, starts = np.concatenate(likenesses), np.cumsum(counts) - counts
        best = np.maximum.reduceat(likeness, starts)
        winners = np.flatnonzero(likeness == np.repeat(best, counts))
        passages = winners[np.searchsorted(winners, starts)] - starts
        usual = vector @ self._unrelated
        return Compared(
            paths, checksums, ((best - usual) / (1 - usual)).tolist(), passages.tolist()
        )


def main() -> None:
    with contextlib.suppress(OSError):
        os.nice(_NICENESS)
    # What a library prints must not get among the replies.
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    model, decoder = None, msgspec.msgpack.Decoder(Embed | Compare)
    while header := requests.read(HEADER.size):
        request = decoder.decode(requests.read(*HEADER.unpack(header)))
        try:
            model = model or Model(Path(sys.argv[1]))
            if isinstance(request, Embed):
                reply = ModelReply(vectors=[model.embed(passage) for passage in request.passages])
            else:
                reply = ModelReply(
                    compared=model.compare(request.query, Path(os.fsdecode(request.file)))
                )
        except Exception as error:  # The libraries' errors have no other class in common.
            reply = ModelReply(error=str(error) or type(error).__name__)
        try:
            replies.write(framed(reply))
            replies.flush()
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    main()
