"""One folder of a brain as a store of its own, which is what `--subdir` gives."""

import contextlib
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from msgspec.structs import asdict, replace

from brainfs.stores.base import Entry, Payload
from brainfs.stores.disk import Disk, DiskStat, Meta
from brainfs.stores.errors import Invalid, NotFound
from brainfs.stores.guard import Guard, Look, Review, Sent
from brainfs.stores.interface import Event, Sink, Store, Traits
from brainfs.stores.ops import Op
from brainfs.stores.past import Erasure, PastPage, Stretch
from brainfs.stores.paths import SIDECAR, is_below, is_within, join
from brainfs.stores.tasks import gather
from brainfs.text.fingerprint import Fingerprint

T = TypeVar("T")


class _Translation:
    def __init__(self, top: str) -> None:
        self.top = top

    def outer(self, path: str) -> str:
        if path == SIDECAR:
            return path
        return join(self.top, path) if path else self.top

    def inner(self, path: str) -> str | None:
        """None for a path that is not in this part of the brain."""
        if path == SIDECAR:
            return path
        rest = path[len(self.top) + 1 :]
        return rest if is_below(path, self.top) and not is_within(rest, SIDECAR) else None

    def is_above(self, path: str) -> bool:
        return is_within(self.top, path)

    def outward(self, entry: Entry) -> Entry:
        return replace(entry, path=self.outer(entry.path))

    def inward(self, entries: Iterable[Entry | None]) -> list[Entry]:
        found = ((entry, self.inner(entry.path)) for entry in entries if entry)
        return [replace(entry, path=path) for entry, path in found if path]

    def one_inward(self, entry: Entry | None) -> Entry | None:
        return next(iter(self.inward([entry])), None)

    def erasure(self, whole: Erasure) -> Erasure:
        """A place outside this part starts with a slash. A `path` outside it is None."""
        path = whole.path and ("" if self.is_above(whole.path) else self.inner(whole.path))
        return replace(whole, path=path, places=[self.inner(p) or f"/{p}" for p in whole.places])

    def meta(self, meta: Meta) -> Meta:
        return meta._replace(like=self.outer(meta.like)) if meta.like else meta

    def op(self, op: Op) -> Op:
        fields: dict[str, Any] = {}
        for name, value in asdict(op).items():
            if name in ("path", "source"):
                fields[name] = self.outer(value)
            elif isinstance(value, Entry):
                fields[name] = self.outward(value)
            elif isinstance(value, Meta):
                fields[name] = self.meta(value)
        return replace(op, **fields)


class Subtree(Store):
    """Its paths start at `top`, which need not exist yet, and it reaches no document outside.

    The sidecar stays the whole brain's, so that it is shared with those who see all of it. A
    `Sidecar` with the same `top` translates its lines.
    """

    def __init__(self, whole: Store, top: str) -> None:
        self.whole = whole
        self.location = f"{whole.location} (only {top})"
        self._paths = _Translation(top)
        self._is_checked = False
        self.disk = whole.disk and _SubtreeDisk(whole.disk, self._paths)
        self.guard = whole.guard and _SubtreeGuard(whole.guard, self._paths)
        self.bookmark = whole.bookmark

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        traits, taken = self.whole.traits, len(self._paths.top.encode()) + 1
        return replace(traits, longest_path=traits.longest_path - taken)

    async def check(self) -> None:
        await self.whole.check()
        with contextlib.suppress(NotFound):
            if not self._is_checked and not (await self.whole.stat(self._paths.top)).is_dir:
                raise Invalid(f"{self._paths.top!r} is a file; --subdir takes a folder")
        self._is_checked = True

    async def create(self) -> None:
        await self.whole.create()

    async def stat(self, path: str) -> Entry:
        return replace(await self.whole.stat(self._paths.outer(path)), path=path)

    async def children(self, folder: str, prefix: str = "") -> list[Entry]:
        if folder or not SIDECAR.startswith(prefix):
            return self._paths.inward(await self.whole.children(self._paths.outer(folder), prefix))
        return await self._with_sidecar(lambda: self.whole.children(self._paths.top, prefix))

    async def walk(self, folder: str) -> list[Entry]:
        if folder:
            return self._paths.inward(await self.whole.walk(self._paths.outer(folder)))
        return await self._with_sidecar(lambda: self.whole.walk(self._paths.top))

    async def _with_sidecar(self, listing: Callable[[], Awaitable[list[Entry]]]) -> list[Entry]:
        async def near_sidecar() -> list[Entry]:
            return await self.whole.children("", SIDECAR)

        entries, others = await gather(lambda call: call(), (listing, near_sidecar))
        return self._paths.inward([*entries, *(one for one in others if one.path == SIDECAR)])

    async def read(self, path: str, sink: Sink) -> Entry | None:
        return self._paths.one_inward(await self.whole.read(self._paths.outer(path), sink))

    async def read_rest(self, path: str, have: Entry, head: Payload, sink: Sink) -> Entry | None:
        outer = self._paths.outward(have)
        return self._paths.one_inward(await self.whole.read_rest(outer.path, outer, head, sink))

    async def read_many(self, entries: Sequence[Entry]) -> dict[str, bytes]:
        return self._by_inner(await self.whole.read_many([*map(self._paths.outward, entries)]))

    async def commit(
        self, ops: Sequence[Op], *, reason: str, author: str, key: str = ""
    ) -> dict[str, Entry]:
        outer = [*map(self._paths.op, ops)]
        made = await self.whole.commit(outer, reason=reason, author=author, key=key)
        return {entry.path: entry for entry in self._paths.inward(made.values())}

    @property
    def rests_until(self) -> float:
        return self.whole.rests_until

    async def catch_up(self) -> None:
        await self.whole.catch_up()

    def _by_inner(self, table: Mapping[str, T]) -> dict[str, T]:
        return {inner: one for path, one in table.items() if (inner := self._paths.inner(path))}

    async def authors(self, states: Mapping[str, Entry | None]) -> dict[str, str]:
        outer = {self._paths.outer(path): entry for path, entry in states.items()}
        return self._by_inner(await self.whole.authors(outer))

    async def past(self, after: int) -> PastPage:
        page, inner = await self.whole.past(after), self._paths.inner
        return replace(page, items=[one.seen_from(inner) for one in page.items if inner(one.path)])

    async def read_past(self, parts: Sequence[Stretch]) -> list[bytes | None]:
        return await self.whole.read_past(parts)

    def surplus(self, seconds: float) -> int:
        return self.whole.surplus(seconds)

    async def trim(self, surplus: int) -> None:
        await self.whole.trim(surplus)

    async def forget(self, path: str, author: str) -> Erasure:
        return self._paths.erasure(await self.whole.forget(self._paths.outer(path), author))

    async def forget_text(self, text: Fingerprint, author: str) -> Erasure:
        return self._paths.erasure(await self.whole.forget_text(text, author))

    @property
    def erasures_made(self) -> int | None:
        return self.whole.erasures_made

    async def erasures(self) -> list[Erasure]:
        found = map(self._paths.erasure, await self.whole.erasures())
        return [erasure for erasure in found if erasure.text or erasure.path is not None]

    def may_write(self, path: str) -> bool:
        return self.whole.may_write(self._paths.outer(path))

    async def receipt(self, key: str) -> dict[str, Entry] | None:
        made = await self.whole.receipt(key)
        return made and {entry.path: entry for entry in self._paths.inward(made.values())}

    async def upload(self, path: str, data: Payload) -> Payload:
        return await self.whole.upload(self._paths.outer(path), data)

    async def discard_upload(self, path: str) -> None:
        await self.whole.discard_upload(self._paths.outer(path))

    async def watch(self, emit: Callable[[Event], None], *, heartbeats: bool = False) -> None:
        def translate(event: Event) -> None:
            paths = self._paths
            new, old = paths.inner(event.path), paths.inner(event.old_path or "")
            if not event.path:
                emit(event)
            elif event.old_path and any(map(paths.is_above, (event.path, event.old_path))):
                emit(Event("ready"))  # All of it has come or gone.
            elif new:
                kind = "created" if event.old_path and not old else event.kind
                entry = paths.one_inward(event.entry)
                emit(replace(event, kind=kind, path=new, old_path=old, entry=entry))
            elif old:
                emit(Event("deleted", old, reason=event.reason, author=event.author))

        await self.whole.watch(translate, heartbeats=heartbeats)

    def now_ns(self) -> int:
        return self.whole.now_ns()

    async def aclose(self) -> None:
        await self.whole.aclose()


class _SubtreeGuard(Guard):
    def __init__(self, whole: Guard, paths: _Translation) -> None:
        self._whole = whole
        self._paths = paths

    @property
    def writes_whole(self) -> bool:
        return self._whole.writes_whole

    async def run(self) -> None:
        await self._whole.run()

    def at_work(self) -> contextlib.AbstractContextManager[None]:
        return self._whole.at_work()

    async def begin(self, paths: Sequence[str], check: Callable[[], Awaitable[T]]) -> T:
        return await self._whole.begin([*map(self._paths.outer, paths)], check)

    async def can_move(self, source: Entry, *, replaces: bool) -> bool:
        return await self._whole.can_move(source, replaces=replaces)

    def _outward(self, sent: Sequence[Sent], look: Look) -> tuple[list[Sent], Look]:
        paths = self._paths

        async def look_inside(outer: Sequence[str]) -> dict[str, Entry]:
            found = await look([*map(self._inner, outer)])
            return {entry.path: entry for entry in map(paths.outward, found.values())}

        return [
            one._replace(
                path=paths.outer(one.path), before=one.before and paths.outward(one.before)
            )
            for one in sent
        ], look_inside

    def _inner(self, path: str) -> str:
        return self._paths.inner(path) or path

    async def landed(self, sent: Sequence[Sent], look: Look) -> list[bool | None]:
        return await self._whole.landed(*self._outward(sent, look))

    async def review(self, sent: Sequence[Sent], look: Look, *, confirmed: bool) -> Review:
        review = await self._whole.review(*self._outward(sent, look), confirmed=confirmed)
        return Review(
            [one._replace(path=self._inner(one.path)) for one in review.displaced],
            {name: self._inner(path) for name, path in review.leftovers.items()},
            [*map(self._inner, review.uncertain)],
            [*map(self._inner, review.unseen)],
        )

    async def discard(self, leftovers: Sequence[str]) -> None:
        await self._whole.discard(leftovers)


class _SubtreeDisk(Disk):
    def __init__(self, whole: Disk, paths: _Translation) -> None:
        self._whole = whole
        self._paths = paths

    def lstat(self, path: str) -> DiskStat | None:
        return self._whole.lstat(self._paths.outer(path))

    def names(self, folder: str) -> list[str]:
        return self._whole.names(self._paths.outer(folder))

    def make_folder(self, path: str, meta: Meta) -> None:
        self._whole.make_folder(self._paths.outer(path), self._paths.meta(meta))

    def make_link(self, path: str, target: bytes) -> None:
        self._whole.make_link(self._paths.outer(path), target)

    def remove(self, path: str) -> None:
        self._whole.remove(self._paths.outer(path))

    def set_meta(self, path: str, meta: Meta) -> tuple[Entry, Entry] | None:
        entries = self._whole.set_meta(self._paths.outer(path), self._paths.meta(meta))
        return entries and (replace(entries[0], path=path), replace(entries[1], path=path))
