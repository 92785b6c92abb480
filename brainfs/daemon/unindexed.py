"""The notes that an agent cannot find, since its server does not index their folders."""

import contextlib
import re
from collections.abc import Iterable

import trio

from brainfs.search.indexed_folders import not_indexed
from brainfs.stores.brain.search import search_on_server
from brainfs.stores.brain.store import BrainStore
from brainfs.stores.errors import StoreError
from brainfs.stores.interface import Store
from brainfs.stores.paths import join
from brainfs.stores.subtree import Subtree
from brainfs.text.frontmatter import read_frontmatter

_TRIED = 3
_PATIENCE = 4.0


def _word_in(note: bytes) -> str:
    """A long word of the body, since servers differ on short ones and on frontmatter."""
    text = note.decode(errors="replace").replace("\r", "")
    words = re.findall(r"\b[A-Za-z]{5,20}\b", text[read_frontmatter(text).body_start :])
    return max(words, key=len, default="")


async def unindexed(store: Store, subdir: str, paths: Iterable[str]) -> list[str]:
    """Those of `paths`, which start at `subdir`, as paths in the whole brain.

    No server says which folders it indexes, so its search is asked for a few such notes. The list
    is empty unless that shows them to be missed.
    """
    store = store.whole if isinstance(store, Subtree) else store
    doubtful, missed = not_indexed(join(subdir, path) for path in paths), 0
    if not isinstance(store, BrainStore):
        return []
    with trio.move_on_after(_PATIENCE), contextlib.suppress(StoreError):
        for path in doubtful:
            if word := _word_in(await store.read_bytes(path)):
                found = await search_on_server(store.api, word, 20, "bm25", path, ())
                if any(one.path == path for one in found):
                    return []
                if (missed := missed + 1) == _TRIED:
                    break
    return doubtful if missed else []
