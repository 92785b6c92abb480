"""A brain server's own search. The route is common, but it is not in the protocol."""

from collections.abc import Sequence

import msgspec

from brainfs.stores.brain.api import Api
from brainfs.stores.errors import Garbled, Invalid, NotFound, Refused
from brainfs.stores.http import Reply, decode_json
from brainfs.stores.paths import check_path

# Servers rank this many notes unless they are told otherwise, however many hits are asked for.
_USUAL_CANDIDATES = 60


class Found(msgspec.Struct):
    """A note that a server's search gave. The server's index may be behind the brain."""

    """One passage of a note that the server's search returned."""

    path: str
    score: float | None = None
    # The note without its frontmatter, or the start of that.
    text: str | None = None


class _Chunks(msgspec.Struct):
    # The Go server gives null for no hits.
    chunks: list[Found] | None


async def search_on_server(
    api: Api, query: str, limit: int, mode: str, prefix: str, tags: Sequence[str]
) -> list[Found]:
    """The best notes whose paths start with `prefix`, each once."""
    filters = {"pathPrefix": prefix, "tags": [tag.lstrip("#") for tag in tags]}
    asked = {
        "query": query.encode(errors="replace").decode(),
        "topK": limit,
        "candidateK": max(limit, _USUAL_CANDIDATES),
        "mode": mode,
        "filters": {name: value for name, value in filters.items() if value},
    }
    try:
        body = await api.call("POST", "/search", Reply.body, body=msgspec.json.encode(asked))
    except NotFound:
        await api.confirm_brain()
        raise Refused(f"{api.session.http.base} has no search; leave out --server") from None
    notes: dict[str, Found] = {}
    for found in decode_json(body, _Chunks).chunks or ():
        try:
            check_path(found.path)
        except Invalid as error:
            raise Garbled(f"the server's search gave a bad path: {error}") from None
        notes.setdefault(found.path, found)
    return list(notes.values())
