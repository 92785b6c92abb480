"""One search from start to end, the same in a daemon and in `serve`."""

import re
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from brainfs.search.keeper import IndexKeeper
from brainfs.search.meaning.keeper import VectorKeeper
from brainfs.search.meaning.models import ModelError
from brainfs.search.ranking import Mode, Results, Search


class SearchResult(NamedTuple):
    """What a search found, and how. It is by words if the model fails, so there always is one."""

    results: Results
    mode: Mode
    # How many notes could be found only by their words, though the mode is not `bm25`.
    unembedded: int = 0
    # Why the model could not be used.
    problem: str = ""


def _mode_for(asked: str, search: Search) -> Mode:
    """Phrases, prefixes, identifiers and file names are only looked up, unless a mode is named."""
    terms = search.query.wanted
    if asked == "bm25" or not terms:
        return "bm25"
    if asked == "semantic":
        return "semantic"
    plain = (term for term in terms if term.is_loose and not term.file_name)
    has_meaning = any(not re.search(r"[\d+#]", "".join(term.words)) for term in plain)
    return "hybrid" if has_meaning or asked.startswith("hybrid") else "bm25"


async def find(
    index: IndexKeeper,
    vectors: VectorKeeper | None,
    search: Search,
    mode: str,
    catch_up: Callable[[], Awaitable[None]],
) -> SearchResult:
    """`catch_up` makes the index right, and runs in its turn. An unknown `mode` means `auto`."""
    used, unembedded, problem = _mode_for(mode, search) if vectors else "bm25", 0, ""
    if vectors and used != "bm25":
        await index.use(catch_up)
        try:
            closeness = await vectors.closeness(search.query.positive)
            search = search._replace(closeness=closeness, by_meaning_alone=used == "semantic")
            unembedded, problem = len(vectors.left()), vectors.problem
        except ModelError as error:
            used, problem = "bm25", str(error)

    async def work() -> Results:
        await catch_up()
        return await index.search(search)

    return SearchResult(await index.use(work), used, unembedded, problem)
