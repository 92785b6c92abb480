"""The search routes: that of the Jeffs Brain servers, and the two that the MCP servers call."""

import logging
import time
from collections.abc import Sequence
from typing import Literal

import msgspec
import trio

from brainfs.search import notes
from brainfs.search.passages import SHORTEST_EXCERPT, excerpt
from brainfs.search.query import parse
from brainfs.search.ranking import Results, Search
from brainfs.search.searching import SearchResult
from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.conditions import file_at
from brainfs.server.messages import Response, json_response
from brainfs.stores.errors import Invalid
from brainfs.stores.tasks import gather

log = logging.getLogger(__name__)

_BODY_LIMIT = 256 * 1024
_USUAL_HITS = 10
_MOST_HITS = 1000
# The hits of one reply share this many characters of text equally.
_MOST_TEXT = 4 * 1024 * 1024
# The same for a reply that goes straight into an agent's context.
_MOST_RECALLED = 16_000
_SCOPES = {
    "": "",
    "all": "",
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

    def admits(self, path: str) -> bool:
        paths = self.paths or self.document_paths
        project = (self.project or "").strip().lower()
        return (
            path.startswith(self.path_prefix or self.snake_prefix or "")
            and (not paths or path in paths)
            and path.startswith(_SCOPES.get((self.scope or "").strip().lower(), "/"))
            and (not project or path.lower().startswith(f"memory/project/{project}/"))
        )


class _ChunkSearch(msgspec.Struct, rename="camel"):
    query: str = ""
    top_k: int | None = None
    filters: _Filters | None = None
    mode: str | None = None


class _MemorySearch(msgspec.Struct):
    query: str = ""
    top_k: int | None = None
    scope: Literal["all", "global", "project", "agent"] | None = None
    sort: Literal["relevance", "recency", "relevance_then_recency"] | None = None
    session_id: str | None = None


async def _find(call: Call, asked: _ChunkSearch) -> SearchResult:
    if not asked.query.strip():
        raise Invalid("the query is empty")
    limit = min(asked.top_k, _MOST_HITS) if asked.top_k and asked.top_k > 0 else _USUAL_HITS
    filters = asked.filters or _Filters()
    wanted = Search(parse(asked.query, filters.tags or ()), limit, filters.admits)
    return await call.shared.indexes.search(
        call.brain.index_name, call.store, wanted, asked.mode or ""
    )


def _how(outcome: SearchResult) -> dict[str, object]:
    if outcome.problem:
        log.warning("a search could not use the model: %s", outcome.problem)
    used = {} if outcome.results.is_guess else outcome.results.corrections
    return {"mode": outcome.mode, "corrections": used, "unembedded": outcome.unembedded}


def _milliseconds_since(began: float) -> int:
    return round((time.monotonic() - began) * 1000)


async def search(call: Call) -> Response:
    asked = await read_json(call.request, call.shared.memory, _ChunkSearch, _BODY_LIMIT)
    began = time.monotonic()
    outcome = await _find(call, asked)
    chunks = await trio.to_thread.run_sync(
        _described, outcome.results, ("chunkId", "documentId"), "text", _MOST_TEXT
    )
    return json_response({"chunks": chunks, **_how(outcome), "tookMs": _milliseconds_since(began)})


async def search_memories(call: Call) -> Response:
    given = call.request.query
    try:
        asked = msgspec.convert(given | {"query": given.get("q", "")}, _MemorySearch, strict=False)
    except msgspec.ValidationError as error:
        raise Invalid(f"the query string is not valid: {error}") from None
    return await _memories(call, asked)


async def recall(call: Call) -> Response:
    asked = await read_json(call.request, call.shared.memory, _MemorySearch, _BODY_LIMIT)
    return await _memories(call, asked)


async def _memories(call: Call, asked: _MemorySearch) -> Response:
    began = time.monotonic()
    outcome = await _find(call, _ChunkSearch(asked.query, asked.top_k, _Filters(scope=asked.scope)))
    hits = outcome.results.hits
    if asked.sort in ("recency", "relevance_then_recency"):
        entries = await gather(lambda hit: file_at(call.store, hit.path), hits)
        times = {entry.path: entry.mtime_ns for entry in entries if entry}
        hits.sort(key=lambda hit: -times.get(hit.path, 0))
        if asked.sort != "recency":
            hits.sort(key=lambda hit: -hit.score)
    found = await trio.to_thread.run_sync(
        _described, outcome.results, ("id", "document_id"), "content", _MOST_RECALLED
    )
    return json_response(
        {
            "query": asked.query,
            "brain_id": call.brain.name,
            "chunks" if asked.session_id else "hits": found,
            **_how(outcome),
            "took_ms": _milliseconds_since(began),
        }
    )


def _described(
    results: Results, ids: Sequence[str], body: str, room: int
) -> list[dict[str, object]]:
    """The two kinds of client have other names for a note's ids and its body."""
    described: list[dict[str, object]] = []
    for hit in results.hits:
        text, share = hit.readings()[0], max(room // len(results.hits), SHORTEST_EXCERPT)
        note = notes.describe(text)
        whole = text[note.body_start :].strip()
        metadata: dict[str, object] = {"tags": note.tags}
        if note.superseded_by:
            metadata["superseded_by"] = note.superseded_by
        if len(whole) > share:
            metadata["excerpt"], closest = True, hit.closest(text)
            start = len(text.rstrip()) - len(whole)
            whole = excerpt(whole, results.terms, share, closest and closest - start)
        described.append(
            {
                **dict.fromkeys((*ids, "path"), hit.path),
                "score": hit.score,
                body: whole,
                "title": note.title,
                "summary": note.summary[:SHORTEST_EXCERPT],
                "metadata": metadata,
            }
        )
    return described
