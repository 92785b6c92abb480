"""The part of a daemon that answers `brainfs search`."""

import contextlib
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import trio
from msgspec.structs import replace

from brainfs.daemon.embedding import Embedding
from brainfs.daemon.failure import Failure
from brainfs.daemon.indexing import Gaps, Indexer
from brainfs.daemon.messages.search import FindNotes, Match, Obstacles, Summary, Survey
from brainfs.daemon.parts import Handlers, Part, Send
from brainfs.daemon.unindexed import unindexed
from brainfs.engine.brain import Brain
from brainfs.engine.journal.view import View
from brainfs.engine.replica.replica import Replica
from brainfs.engine.sending.outbox import Outbox
from brainfs.search import notes
from brainfs.search.lines import Line, best_line, has_any
from brainfs.search.query import Query, Term, parse
from brainfs.search.ranking import Hit, Search
from brainfs.search.searching import find
from brainfs.stores.brain.search import Found, search_on_server
from brainfs.stores.brain.store import BrainStore
from brainfs.stores.errors import StoreError
from brainfs.stores.paths import is_below, is_within, join
from brainfs.stores.subtree import Subtree
from brainfs.system.idle import IdleSteps
from brainfs.text.decoding import readings

log = logging.getLogger(__name__)

# Indexing starts when the daemon has been idle for this many seconds, and stops when it is not.
_CALM = 2.0
# With less room than this, the index leaves the disk to the journal until somebody searches.
_LOW_SPACE = 256 * 1024 * 1024
_AFTER_FAULT = 60.0
# A search lists up to this many files again, as grep would. For more, it goes by the events.
_FEW_FILES = 5000
_SEND_WAIT = 2.0
_TEXT_NAMES = (".md", ".markdown", ".txt", ".log", ".json", ".jsonl", ".csv")


@contextlib.contextmanager
def searching(
    brain: Brain, view: View, replica: Replica, outbox: Outbox, folder: Path
) -> Iterator[list[Part]]:
    indexer = Indexer(view, replica, folder)
    with replica.followers.joined_by(indexer), contextlib.closing(indexer.keeper):
        embedding = Embedding(view, replica, indexer, folder)
        yield [_Searching(brain, view, replica, outbox, indexer, embedding), embedding]


class _Searching(Part):
    def __init__(
        self,
        brain: Brain,
        view: View,
        replica: Replica,
        outbox: Outbox,
        indexer: Indexer,
        embedding: Embedding,
    ) -> None:
        self._brain = brain
        self._view = view
        self._replica = replica
        self._outbox = outbox
        self._indexer = indexer
        self._embedding = embedding

    def commands(self) -> Handlers:
        return {FindNotes: self._search, Survey: self._survey}

    async def forget(self, path: str) -> None:
        await self._indexer.erase()

    async def run(self) -> None:
        while True:
            while not self._indexer.is_behind:
                await self._indexer.news.wait()
            try:
                await self._index_while_idle()
            except (StoreError, OSError) as error:
                log.info("the search index is left for later: %s", error)
                await trio.sleep(_AFTER_FAULT)

    async def _index_while_idle(self) -> None:
        # Nothing fetches the notes of a local brain, since it needs no copy.
        is_local = self._replica.connection.store.traits.local and self._view.settings.prefetch
        idle = IdleSteps(_CALM)
        while self._indexer.is_behind:
            await idle.wait()
            if self._view.pool.free_bytes() <= _LOW_SPACE:
                return
            await self._indexer.step(reads_store=is_local)

    async def _find(self, path: str) -> None:
        if origin := self._view.to_check(path):
            await self._replica.look(origin)
        if self._view.kind(path) is None:
            raise Failure(f"there is no file or folder {path!r} in the brain")

    async def _look_below(self, folder: str) -> None:
        # Only with prefetching does the replica list all now and then, to find unannounced changes.
        is_followed = self._replica.connection.following and self._view.settings.prefetch
        # A folder has no expiry if an event names it, or it was not listed since the feed began.
        expiries = (
            self._replica.freshness.of_folder(path)
            for path, _ in self._replica.tree.subtree(folder)
        )
        if not (is_followed and self._replica.count(folder) > _FEW_FILES and all(expiries)):
            await self._replica.look_below(folder)

    async def _search(self, asked: FindNotes, send: Send[Match | int]) -> Summary:
        path, limit, mode = asked.path, asked.limit, asked.mode
        query, indexer, trouble = parse(asked.query, asked.tags), self._indexer, ""
        if asked.on_server:
            return await self._search_server(asked, query, send)
        try:
            await self._find(path)
            if self._view.kind(path) == "dir":
                await self._look_below(path)
            if not self._replica.connection.problem:
                await indexer.follow_events(path)
        except StoreError as error:
            trouble = str(error)

        gaps = Gaps()

        async def catch_up() -> None:
            nonlocal gaps
            gaps = await indexer.catch_up(path, send)

        search = Search(query, limit, lambda note: is_within(note, path), takes_guesses=False)
        outcome = await find(indexer.keeper, self._embedding.vectors, search, mode, catch_up)
        if outcome.problem and outcome.mode == "bm25" and mode != "auto":
            raise Failure(outcome.problem)
        results = outcome.results
        for hit in results.hits:
            await send(await trio.to_thread.run_sync(_describe_hit, hit, results.terms))
        folders = self._replica.tree.subtree(path)
        is_away = self._replica.connection.problem is not None
        return Summary(
            has_words=bool(query.wanted) or query.is_listing,
            excludes=bool(query.unwanted),
            corrections=results.corrections,
            is_guess=results.is_guess,
            unembedded=outcome.unembedded,
            model_problem=outcome.problem,
            unread=gaps.unread,
            unlisted=not all(f.listed for _, f in folders) if is_away else bool(trouble),
            problem=gaps.problem or trouble or str(self._replica.connection.problem or ""),
            too_large=sorted({p for p in gaps.too_large if p.lower().endswith(_TEXT_NAMES)}),
        )

    async def _search_server(self, asked: FindNotes, query: Query, send: Send[Match]) -> Summary:
        path, limit = asked.path, asked.limit
        store = self._replica.connection.store
        store, top = (
            store.whole if isinstance(store, Subtree) else store,
            self._view.settings.subdir,
        )
        if not isinstance(store, BrainStore):
            raise Failure("this brain is not mounted from a brain server; leave out --server")
        await self._find(path)
        with trio.move_on_after(_SEND_WAIT):
            while (
                any(not item.refusal for item in self._outbox.queue())
                and not self._replica.connection.problem
            ):
                await trio.sleep(0.05)
        prefix = f"{path}/" if path and self._view.kind(path) == "dir" else path
        found: Sequence[Found] = ()
        if query.positive:
            # No server leaves notes out correctly, so more are asked for and that is done here.
            wanted = limit * 5 + 50 if query.unwanted else limit
            prefix, start = join(top, prefix), join(top, "")
            found = await search_on_server(
                store.api, query.positive, wanted, asked.mode, prefix, query.tags
            )
            found = [replace(f, path=f.path[len(start) :]) for f in found if is_below(f.path, top)]
        shown, gone = 0, []
        for one in (one for one in found if is_within(one.path, path)):
            if shown == limit:
                break
            data = await self._content(one.path)
            if message := await trio.to_thread.run_sync(_describe_found, one, data, query):
                gone += [one.path] * (self._view.kind(one.path) != "file")
                await send(message)
                shown += 1
        unsent = sum(item.action not in ("check", "rescue") for item in self._outbox.queue())
        return Summary(bool(query.positive), bool(query.unwanted), gone=gone, unsent=unsent)

    async def _survey(self, asked: Survey, send: Send[None]) -> Obstacles:
        with trio.move_on_after(10), contextlib.suppress(StoreError):
            await self._look_below("")
        listed = (entry.path for entry in self._replica.tree.files_below(""))
        paths = [path for path in listed if self._view.kind(path) == "file"]
        missed = await unindexed(self._replica.connection.store, self._view.settings.subdir, paths)
        return Obstacles(missed, self._brain.report().conflicts)

    async def _content(self, path: str) -> bytes:
        """What the mount shows, since a server's reply has no line numbers and no frontmatter."""
        if origin := self._view.origin(path):
            await self._replica.look(origin)
        if self._view.kind(path) != "file" or self._view.size(path) > notes.LARGEST:
            return b""
        body = await self._brain.load(path)
        return body.read(0, body.size) if body else b""


def _describe(path: str, score: float, texts: Sequence[str], line: Line) -> Match:
    return Match(path, line.number, line.text, line.spans, notes.describe(texts[0]).title, score)


def _describe_hit(hit: Hit, terms: Mapping[Term, float]) -> Match:
    texts = hit.readings()
    line = best_line(texts, terms, hit.closest(texts[0]) or 0)
    return _describe(hit.path, hit.score, texts, line)


def _describe_found(found: Found, data: bytes, query: Query) -> Match | None:
    """Nothing if the query rules the note out. Not every server sees to that."""
    texts = readings(data) or [found.text or ""]
    if has_any(f"{found.path}\n{texts[0]}", query.unwanted):
        return None
    if not notes.has_tags(notes.describe(texts[0]).tags, query.tags):
        return None
    line = best_line(texts, dict.fromkeys(query.wanted, 1))
    return _describe(found.path, found.score or 0.0, texts, line)
