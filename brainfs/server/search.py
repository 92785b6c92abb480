"""The search route, in the shape that the Jeffs Brain servers give it."""

import time
from collections.abc import Sequence

import msgspec
import trio

from brainfs.search import notes
from brainfs.search.index import Hit
from brainfs.search.query import parse
from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.stores.errors import Invalid

_BODY_LIMIT = 256 * 1024
_USUAL_HITS = 10
_MOST_HITS = 1000
# The hits of one reply share this many characters of text equally.
_MOST_TEXT = 4 * 1024 * 1024
_SCOPES = {
    "": "",
    "global": "memory/global/",
    "global_memory": "memory/global/",
    "project": "memory/project/",
    "project_memory": "memory/project/",
    "agent": "memory/agent/",
    "agent_memory": "memory/agent/",
    "wiki": "wiki/",
    "raw": "raw/",
    "raw_document": "raw/",
    "raw_lme": "raw/lme/",
}


class _Filters(msgspec.Struct, rename="camel"):
    """Clients send null for what they leave out, and some spell two names in other ways."""

    path_prefix: str | None = None
    snake_prefix: str | None = msgspec.field(default=None, name="path_prefix")
    paths: set[str] | None = None
    document_paths: set[str] | None = None
    tags: list[str] | None = None
    scope: str | None = None
    project: str | None = None

    def admits(self, path: str, tags: Sequence[str]) -> bool:
        paths = self.paths or self.document_paths
        project = (self.project or "").strip().lower()
        return (
            path.startswith(self.path_prefix or self.snake_prefix or "")
            and (not paths or path in paths)
            and path.startswith(_SCOPES.get((self.scope or "").strip().lower(), "/"))
            and (not project or path.lower().startswith(f"memory/project/{project}/"))
            and all(tag.lower() in tags for tag in self.tags or ())
        )


class _Search(msgspec.Struct, rename="camel"):
    query: str = ""
    top_k: int | None = None
    filters: _Filters | None = None


async def search(call: Call) -> Response:
    asked = await read_json(call.request, call.shared.memory, _Search, _BODY_LIMIT)
    if not asked.query.strip():
        raise Invalid("the query is empty")
    began = time.monotonic()
    limit = min(asked.top_k, _MOST_HITS) if asked.top_k and asked.top_k > 0 else _USUAL_HITS
    admits = (asked.filters or _Filters()).admits
    hits = await call.shared.indexes.search(call.store, parse(asked.query), limit, admits)
    chunks = await trio.to_thread.run_sync(_chunks, hits)
    return json_response({"chunks": chunks, "tookMs": round((time.monotonic() - began) * 1000)})


def _chunks(hits: Sequence[Hit]) -> list[dict[str, object]]:
    chunks: list[dict[str, object]] = []
    for hit in hits:
        text = hit.readings()[0]
        note = notes.describe(text)
        chunks.append(
            {
                "chunkId": hit.path,
                "documentId": hit.path,
                "path": hit.path,
                "score": hit.score,
                "text": text[note.body_start :].strip()[: _MOST_TEXT // len(hits)],
                "title": note.title,
                "summary": note.summary,
                "metadata": {"tags": note.tags},
            }
        )
    return chunks
