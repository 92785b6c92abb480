"""Makes up for commits that could not set aside what they replaced.

If an event shows that somebody wrote between the check and the commit, the commit is reported, and
a notice of it is left on the store. Each mount remembers its own commits for a while, and makes
again those that a notice shows to have been overwritten.
"""

import contextlib
import hashlib
import logging
import math
import os
import secrets
import socket
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import trio
from msgspec.structs import replace

from brainfs.stores.base import MIB, Entry
from brainfs.stores.errors import NotFound
from brainfs.stores.merge import MERGE_LIMIT
from brainfs.stores.scratch import Reach, Scratch
from brainfs.vfs.edits.followups import Exposure, Followup, Remark, Rescue
from brainfs.vfs.edits.overlay import Overlay
from brainfs.vfs.edits.records import Step
from brainfs.vfs.replica.blobs import EMPTY
from brainfs.vfs.replica.link import Link
from brainfs.vfs.replica.replica import Replica
from brainfs.vfs.sending.progress import Progress
from brainfs.vfs.signal import Signal

log = logging.getLogger(__name__)

# Commits are remembered, and notices kept, for this long.
_MEMORY = 600.0
_MOST_COMMITS = 4096
_MOST_BYTES = 128 * MIB
_MOST_REMARKS = 100
# An event that left the server before a commit's reply has arrived this long after it.
_GRACE = 0.15
# A file's mtime can lie this long before its write.
_MTIME_STEP = 0.02
_FIRST_LOOK, _ROUTINE_LOOK = 0.2, 2.0


class _Notice(msgspec.Struct, frozen=True):
    """One line of the notices' file: `by` replaced `path` without knowing what it replaced."""

    format: int
    path: str
    by: str
    # The mtime and size that its check found, and the mtime of a listing after its commit. If the
    # check found no file, `before` has the earliest time at which it can have looked, and -1.
    before: tuple[int, int]
    after: int


class _Mark(NamedTuple):
    """The state of the feed at a check."""

    foreign: int
    gaps: int
    # It was attached, and had brought the echoes of earlier commits.
    following: bool
    began: float


def _stamp(entry: Entry | None) -> tuple[int, int]:
    return (entry.mtime_ns, entry.size) if entry else (0, 0)


class Races:
    def __init__(
        self, overlay: Overlay, replica: Replica, link: Link, progress: Progress, state: Path
    ) -> None:
        self._overlay = overlay
        self._exposures = overlay.followups.of(Exposure)
        self._replica = replica
        self._traffic = replica.traffic
        self._link = link
        self._progress = progress
        self._me = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{state}")).hexdigest()[:12]
        self._checks: dict[str, _Mark] = {}
        # For each commit that is not judged yet: the mark of its check, and when it ended.
        self._marks: dict[str, tuple[_Mark, float]] = {}
        # For each remembered path, the foreign events that have been looked into.
        self._heard: dict[str, int] = {}
        self._gaps = 0
        self._look_at, self._pause = 0.0 if self._exposures else math.inf, _FIRST_LOOK
        self._work = Signal()

    def before_check(self, paths: Iterable[str]) -> None:
        traffic, now = self._traffic, trio.current_time()
        self._checks = {}
        for path in paths:
            following = self._link.following and not traffic.misses_echo(path, _GRACE)
            self._checks[path] = _Mark(traffic.foreign(path), traffic.gaps, following, now)

    def exposures_of(self, steps: Sequence[Step]) -> dict[str, Exposure]:
        """The records for steps that have landed, and the earlier ones that these change."""
        exposures = self._ended_by(steps)
        for step in steps:
            if not step.exposed or step.action == "keep":
                continue
            key, appends = f"commit-{secrets.token_hex(8)}", step.action == "append"
            prior, sent = step.prior if step.before else EMPTY, step.data
            small = prior and sent and sent.size and prior.size <= MERGE_LIMIT
            exposures[key] = Exposure(
                path=step.target,
                ticket=step.change.ticket,
                since=time.time(),
                action="append" if appends else "write",
                before=step.before,
                prior=None if appends else prior,
                sent=sent,
                count=prior.count(sent.whole()) if appends and small and prior and sent else 0,
            )
            if mark := self._checks.get(step.target):
                self._marks[key] = mark, trio.current_time()
        self._work.fire()
        return exposures

    def _ended_by(self, steps: Sequence[Step]) -> dict[str, Exposure]:
        """What this mount has since deleted, or moved to another name, is never written again."""
        deleted = {step.target for step in steps if step.action == "delete"}
        moved = {step.source.path: step.data for step in steps if step.source}
        ended = {}
        for key, exposure in self._exposures.items() if deleted or moved else ():
            data, sent = moved.get(exposure.path), exposure.sent
            if sent and (exposure.path in deleted or (data and data.same_bytes(sent))):
                ended[key] = replace(exposure, prior=None, sent=None)
        return ended

    def hurry(self) -> None:
        """Look for notices now."""
        if any(exposure.judged for exposure in self._exposures.values()):
            self._look_at = 0.0
            self._work.fire()

    @property
    def is_looking(self) -> bool:
        return self._look_at == 0.0

    async def run(self) -> None:
        await self._progress.keep_going("races", self._wait, self._next)

    async def listen(self) -> None:
        """Look for notices soon after somebody else has written to a remembered path."""
        while True:
            await self._traffic.stirred.wait()
            heard = {path: self._traffic.foreign(path) for path in self._heard}
            if heard and (heard != self._heard or self._gaps != self._traffic.gaps):
                self._heard, self._gaps = heard, self._traffic.gaps
                self._look_soon(_FIRST_LOOK)
            await trio.sleep(0.05)

    def _look_soon(self, pause: float) -> None:
        self._look_at = min(self._look_at, trio.current_time() + pause)
        self._pause = min(self._pause, pause)
        self._work.fire()

    def _unjudged(self) -> dict[str, Exposure]:
        return {key: e for key, e in self._exposures.items() if not e.judged}

    async def _wait(self) -> None:
        while not self._unjudged() and trio.current_time() < self._look_at:
            await self._work.wait(self._look_at)

    async def _next(self) -> None:
        scratch = await self._link.call(self._link.store.scratch, heard=False)
        if scratch is None or scratch.reach is not Reach.DELETES:
            scratch = None  # Other mounts set aside what they replace, or could read no notice.
        if unjudged := self._unjudged():
            await self._judge(scratch, unjudged)
        if trio.current_time() >= self._look_at:
            await self._look(scratch)

    async def _judge(self, scratch: Scratch | None, exposures: dict[str, Exposure]) -> None:
        paths = {exposure.path for exposure in exposures.values()}
        after = await self._replica.entries_now(paths) if scratch else {}
        listed_at = trio.current_time()
        ended = [self._marks[key][1] for key in exposures if key in self._marks]
        if any(exposure.action == "write" for exposure in exposures.values()):
            await trio.sleep_until(max(ended, default=0) + _GRACE)
        notices: list[_Notice] = []
        afters: dict[str, Entry] = {}
        followups: dict[str, Followup | None] = {}
        for key, exposure in exposures.items():
            path, mark = exposure.path, self._marks.get(key, (None,))[0]
            listed = after.get(path) or Entry(path, 0, self._link.store.now_ns())
            afters[key] = listed
            if exposure.action == "append":
                continue
            raced = mark is not None and self._traffic.foreign(path) > mark.foreign
            if raced:
                log.info("a commit to %r may have overwritten somebody's write", path)
                followups[f"overwrite-{path}"] = Remark(
                    path=path, since=exposure.since, kind="overwrite"
                )
            if raced or mark is None or not mark.following or mark.gaps != self._traffic.gaps:
                before = _stamp(exposure.before)
                if mark and exposure.before is None:
                    before = listed.mtime_ns - int((listed_at - mark.began + _MTIME_STEP) * 1e9), -1
                notices.append(_Notice(1, path, self._me, before, listed.mtime_ns))
        if scratch:
            lines = [msgspec.json.encode(notice) + b"\n" for notice in notices]
            for start in range(0, len(lines), 256):
                await self._link.call(scratch.append, _file(scratch), b"".join(lines[start:][:256]))
            self._heard |= {
                path: self._heard.get(path, self._traffic.foreign(path)) for path in paths
            }
            self._look_soon(_ROUTINE_LOOK)
        for key, listed in afters.items():  # A commit may have changed these meanwhile.
            judged = replace(self._exposures[key], after=listed, judged=True)
            followups[key] = judged if scratch else None
        self._overlay.apply({}, followups=followups)
        self._overlay.apply({}, followups=self._surplus())
        for key in exposures:
            self._marks.pop(key, None)

    def _surplus(self) -> dict[str, None]:
        remarks = self._overlay.followups.of(Remark)
        surplus = dict.fromkeys(
            sorted(remarks, key=lambda key: remarks[key].since)[:-_MOST_REMARKS]
        )
        room = _MOST_BYTES
        for age, (key, exposure) in enumerate(reversed(list(self._exposures.items()))):
            room -= sum(min(b.size, MERGE_LIMIT) for b in (exposure.prior, exposure.sent) if b)
            if exposure.judged and (age >= _MOST_COMMITS or room < 0):
                surplus[key] = None
        return surplus

    async def _look(self, scratch: Scratch | None) -> None:
        began, text = time.time(), b""
        if scratch:
            with contextlib.suppress(NotFound):
                text = (await self._replica.read(_file(scratch))).blob.whole()
        notices: dict[str, list[_Notice]] = {}
        for line in text.splitlines():
            with contextlib.suppress(msgspec.DecodeError, UnicodeError):
                notice = msgspec.json.decode(line, type=_Notice)
                if notice.format == 1 and notice.by != self._me:
                    notices.setdefault(notice.path, []).append(notice)
        followups: dict[str, Followup | None] = {}
        for key, exposure in self._exposures.items():
            if not exposure.judged:
                continue
            if any(_crossed(exposure, notice) for notice in notices.get(exposure.path, ())):
                followups |= {key: None, f"rescue-{key}": _redone(exposure)}
            elif exposure.since + _MEMORY < began or scratch is None:
                followups[key] = None
        self._overlay.apply({}, followups=followups)
        self._heard = {e.path: self._heard.get(e.path, 0) for e in self._exposures.values()}
        self._pause = min(self._pause * 2, _MEMORY / 4) if self._exposures else _ROUTINE_LOOK
        if scratch and text and not self._exposures:
            await self._remove_if_old(scratch)
        pause = self._pause if self._exposures else _MEMORY if text else math.inf
        self._look_at = trio.current_time() + pause

    async def _remove_if_old(self, scratch: Scratch) -> None:
        for name, entry in (await self._link.call(scratch.find, [_file(scratch)])).items():
            if self._link.store.now_ns() - entry.mtime_ns > _MEMORY * 1e9:
                await self._link.call(scratch.remove, [name])


def _file(scratch: Scratch) -> str:
    return scratch.prefix + "notices"


def _crossed(ours: Exposure, theirs: _Notice) -> bool:
    """Whether each side's check may have come before the other's commit."""
    after = _stamp(ours.after)
    missed = theirs.before != after and theirs.before[0] <= after[0]
    return missed and _stamp(ours.before)[0] <= theirs.after


def _redone(exposure: Exposure) -> Rescue | None:
    if exposure.sent is None:
        return None
    return Rescue(
        path=exposure.path,
        ticket=exposure.ticket,
        since=exposure.since,
        how="append" if exposure.action == "append" else "merge",
        lost=exposure.sent,
        base=exposure.prior,
        count=exposure.count,
    )
