"""Looks at the files that commits have set aside, and removes them.

A file that is not the one that the check found was written in between, and gets a `Rescue`. An
aside's name holds a hash of its path and the checksum that it should have, so that another mount
can tell whether this one has overwritten something there.
"""

import contextlib
import hashlib
import logging
import math
import secrets
import socket
import time
from collections.abc import Sequence

import trio
from msgspec.structs import replace

from brainfs.engine.journal.followups import Followup, Rescue, SetAsideFile, UncheckedAppend
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.blobs import EMPTY, Blob
from brainfs.engine.replica.versions import RACY_SIZE
from brainfs.engine.sending.context import Context
from brainfs.engine.signal import Signal
from brainfs.stores.base import Entry
from brainfs.stores.errors import Conflict, NotFound, TimedOut
from brainfs.stores.merge import conflict_path, is_note
from brainfs.stores.paths import SIDECAR, join
from brainfs.stores.scratch import Scratch, SetAsideBy
from brainfs.stores.tasks import gather, together

log = logging.getLogger(__name__)

# An aside keeps this ending while it only tells other mounts that something was rescued.
_MERGED = "-merged"
_UNKNOWN = "unknown"
# The key of a record that stands for the files of a trial.
_TRIAL = "trial"
# How long a request without an answer is watched for, and another mount's aside is waited for.
_AWAITED_FOR = 600.0
_MERGED_FOR = 30 * 24 * 3600.0
_LONGEST_PAUSE = 300.0
_MANY, _YIELD_FOR = 16, 1.0


def _checksum(blob: Blob | None) -> str:
    return f"{blob.size:x}x{blob.crc:x}" if blob else _UNKNOWN


class SetAsideFiles:
    """Stands in for conditional writes: no replaced file is removed before it is compared."""

    def __init__(self, context: Context) -> None:
        self._overlay = context.overlay
        self._asides = context.overlay.followups.of(SetAsideFile)
        self._stacks = context.overlay.followups.of(UncheckedAppend)
        self._replica = context.replica
        self._connection = context.connection
        self._pace = context.pace
        self._subdir = context.view.settings.subdir
        self._progress = context.progress
        self._tried: Scratch | None = None
        self._run = secrets.token_hex(4)
        # For those that wait for something else to happen: when to look again, and the last pause.
        self._later: dict[str, tuple[float, float]] = {}
        self._work = Signal()

    def _stem(self, scratch: Scratch, path: str) -> str:
        """The same for everyone, whichever part of the brain they see."""
        whole = path if path == SIDECAR else join(self._subdir, path)
        return f"{scratch.prefix}{hashlib.sha256(whole.encode()).hexdigest()[:16]}-"

    def name(self, scratch: Scratch, step: Step) -> str:
        expected = _checksum(step.prior if step.before else EMPTY)
        return f"{self._stem(scratch, step.target)}{expected}-{self._run}{secrets.token_hex(4)}"

    def record_trial(self, scratch: Scratch) -> None:
        """The store's trial has left files, which go with the next removal. See that one comes."""
        if scratch is not self._tried and scratch.set_aside_by is not SetAsideBy.NOTHING:
            self._overlay.apply({}, followups={_TRIAL: SetAsideFile(path="", state="spent")})
            self._tried = scratch

    def wake(self) -> None:
        self._work.fire()

    def hurry(self) -> None:
        self._later.clear()
        self._work.fire()

    def is_due(self, name: str) -> bool:
        return name not in self._later or self._later[name][0] <= trio.current_time()

    async def run(self) -> None:
        await self._progress.keep_going("asides", self._wait, self._next)

    def _in(self, *states: str) -> dict[str, SetAsideFile]:
        return {n: a for n, a in self._asides.items() if a.state in states and self.is_due(n)}

    async def _wait(self) -> None:
        while not (self._stacks or self._in("unread", "awaited", "merged", "spent")):
            self._later = {n: later for n, later in self._later.items() if n in self._asides}
            await self._work.wait(min((at for at, _ in self._later.values()), default=math.inf))

    async def _next(self) -> None:
        scratch = await self._connection.call(self._connection.store.scratch, heard=False)
        if scratch is None:
            for name, aside in self._asides.items():
                if aside.state == "unread":
                    log.warning(
                        "the server has changed; %r may hold a version of %r", name, aside.path
                    )
            self._overlay.apply({}, followups=dict.fromkeys(self._asides))
            await self._look_at_stacks()
            return
        await together(self._look_at_stacks, lambda: self._read(scratch))
        self._progress.made.fire()
        await gather(lambda name: self._retire(scratch, name), self._in("merged"), 8)
        if len(self._in("spent")) > _MANY:  # Removing them would hold up the commits that follow.
            with trio.move_on_after(_YIELD_FOR):
                while self._overlay.flight or any(self._overlay.unsent()):
                    await self._progress.made.wait()
        if spent := list(self._in("spent"))[: self._pace.changes]:
            try:
                with self._connection.working():
                    await self._connection.call(scratch.remove, [n for n in spent if n != _TRIAL])
            except TimedOut:
                if not self._pace.timed_out(len(spent), 0):
                    raise
            else:
                self._overlay.apply({}, followups=dict.fromkeys(spent))

    def _put_off(self, name: str) -> None:
        pause = min(self._later.get(name, (0, 0.1))[1] * 2, _LONGEST_PAUSE)
        self._later[name] = trio.current_time() + pause, pause

    async def _download(self, name: str) -> Blob | None:
        """None may be a gateway's 404, so it proves nothing."""
        with contextlib.suppress(NotFound):
            return (await self._replica.read(name)).blob
        return None

    async def _look_at_stacks(self) -> None:
        """A file of just the size that was sent has nothing in front of it."""
        if not (stacks := dict(self._stacks)):
            return
        files = await self._replica.entries_after_commit(stack.path for stack in stacks.values())
        verdicts: dict[str, Followup | None] = dict.fromkeys(stacks)
        for key, stack in stacks.items():
            if stack.path in files and files[stack.path].size > stack.sent.size:
                verdicts[f"rescue-{key}"] = Rescue(
                    path=stack.path,
                    sequence=stack.sequence,
                    since=stack.since,
                    how="unstack",
                    lost=stack.sent,
                    base=stack.prior,
                    depth=stack.depth,
                )
        self._overlay.apply({}, followups=verdicts)

    async def _read(self, scratch: Scratch) -> None:
        if not (asides := self._in("unread", "awaited")):
            return
        found: dict[str, Entry] = {}
        blobs: dict[str, Blob | None] = {}

        async def find() -> None:
            found.update(await self._connection.call(scratch.find, list(asides)))

        async def read(name: str) -> None:
            blobs[name] = await self._download(name)

        # A rewrite's aside has to be read anyway. For the others, the listing is usually enough.
        rewrites = [
            name
            for name, aside in asides.items()
            if aside.state == "unread" and aside.sent and aside.before and aside.prior
            if aside.prior.size <= RACY_SIZE
        ]
        await together(find, lambda: gather(read, rewrites, 16))

        async def judge(name: str) -> dict[str, Followup | None]:
            aside, entry = asides[name], found.get(name)
            if entry is None:
                if aside.state == "awaited" and time.time() < aside.since + _AWAITED_FOR:
                    self._put_off(name)
                    return {}
                return {name: None}
            self._later.pop(name, None)
            if entry.is_dir:  # A folder took the file's name just before the commit.
                home = aside.path
                if await self._replica.entries_now([home]):
                    home = conflict_path(home, socket.gethostname(), time.time(), self._run[:4])
                await self._connection.call(scratch.rename, name, home)
                return {name: None}
            lost = blobs.get(name)
            if lost is None and (
                not aside.finished or await self._may_differ(scratch, aside, entry)
            ):
                lost = await self._download(name)
                if lost is None:
                    raise Conflict(f"what was set aside of {aside.path!r} cannot be read")
            return _verdict(name, aside, lost)

        verdicts = await gather(judge, asides, 16)
        self._overlay.apply({}, followups={k: f for one in verdicts for k, f in one.items()})

    async def _may_differ(self, scratch: Scratch, aside: SetAsideFile, entry: Entry) -> bool:
        before = aside.before
        if before is None or entry.size != before.size:
            return bool(entry.size) or before is not None
        if entry.mtime_ns == before.mtime_ns or entry.size > RACY_SIZE:
            return False
        if aside.prior or aside.sent:
            return aside.prior is not None
        # Another mtime means another version, unless this server's renames set the mtime.
        trial = f"{scratch.prefix}trial-{self._run}{secrets.token_hex(4)}"
        spent = SetAsideFile(path=aside.path, state="spent")
        self._overlay.apply({}, followups={trial: spent, trial + "b": spent})
        await self._connection.call(scratch.append, trial, b"")
        old = (await self._connection.call(scratch.find, [trial])).get(trial)
        await self._connection.call(scratch.rename, trial, trial + "b")
        new = (await self._connection.call(scratch.find, [trial + "b"])).get(trial + "b")
        return not (old and new) or old.mtime_ns == new.mtime_ns

    async def _others(self, scratch: Scratch, path: str) -> list[str]:
        names = await self._connection.call(scratch.starting_with, self._stem(scratch, path))
        own = {*self._asides, *(step.aside for step in self._overlay.flight)}
        return [n for n in names if n.removesuffix(_MERGED) not in own and f"-{self._run}" not in n]

    async def is_contested(self, scratch: Scratch, path: str) -> bool:
        """Whether another mount has overwritten something at `path`, and knows or will find out.

        Its version then lacks lines that nobody meant to remove.
        """

        async def is_surprise(name: str) -> bool:
            if name.endswith(_MERGED):
                return True
            if blob := await self._download(name):
                return f"-{_checksum(blob)}-" not in name
            return bool(await self._connection.call(scratch.find, [name, name + _MERGED]))

        if not scratch.is_listed:  # There is no telling.
            return True
        return any(await gather(is_surprise, await self._others(scratch, path)))

    async def held_by_others(self, scratch: Scratch, path: str) -> list[Blob]:
        """The versions of `path` that other mounts have set aside, and may still bring back."""
        names = await self._others(scratch, path)
        names += [name + _MERGED for name in names if not name.endswith(_MERGED)]
        return [blob for name in names if (blob := await self._download(name))]

    async def _retire(self, scratch: Scratch, name: str) -> None:
        """Keep the name while a mount that has not finished could still ask `is_contested`."""
        aside = self._asides[name]
        waiting = [n for n in await self._others(scratch, aside.path) if not n.endswith(_MERGED)]
        if waiting and time.time() < aside.since + _MERGED_FOR:
            if await self._connection.call(scratch.find, [name]):
                await self._connection.call(scratch.rename, name, name + _MERGED)
            self._put_off(name)
            return
        spent = replace(aside, state="spent")
        present = await self._connection.call(scratch.find, [name, name + _MERGED])
        self._later.pop(name, None)
        self._overlay.apply({}, followups={name: None} | dict.fromkeys(present, spent))


def _verdict(name: str, aside: SetAsideFile, lost: Blob | None) -> dict[str, Followup | None]:
    spent = SetAsideFile(path=aside.path, sequence=aside.sequence, state="spent")
    base = aside.prior if aside.before else EMPTY
    # An empty one is what a commit leaves where there was no file.
    if lost is None or (not lost.size and not (aside.before and aside.finished and not aside.sent)):
        return {name: spent}
    # If the file went missing for a moment, another mount may have written an older note there.
    whole = aside.finished or (aside.landed and not (aside.sent and is_note(aside.path)))
    if whole and base and base.same_bytes(lost):
        return {name: spent}
    log.info("a commit to %r has replaced a version that it did not expect", aside.path)
    rescue = Rescue(
        path=aside.path,
        sequence=aside.sequence,
        since=aside.since,
        how="merge" if whole else "restore",
        lost=lost,
        base=base,
        ours=aside.sent if whole or aside.landed else None,
        aside=name,
        depth=aside.depth,
    )
    return {name: replace(spent, state="rescued", since=aside.since), f"rescue-{name}": rescue}


def checks_of(
    steps: Sequence[Step], landed: Sequence[Step], found: set[str], *, answered: bool
) -> dict[str, Followup]:
    """The records for a batch whose outcome is known. `found` has its scratch files."""
    asides: dict[str, Followup] = {}
    done = {step.aside for step in landed}
    for step in landed:
        if step.appends and step.data and step.data.size:
            asides[f"stack-{secrets.token_hex(8)}"] = UncheckedAppend(
                path=step.target,
                sequence=step.change.sequence,
                since=time.time(),
                sent=step.data,
                prior=step.prior if step.before else EMPTY,
                depth=step.depth,
            )
    for step in steps:
        if step.apart and step.action != "delete":
            finished = step.aside in done
        else:
            finished = not step.receipt or step.receipt in found or step.aside not in found
        if step.aside in found or (step.aside and not answered):
            asides[step.aside] = SetAsideFile(
                path=step.target,
                sequence=step.change.sequence,
                since=time.time(),
                state="unread" if step.aside in found else "awaited",
                before=step.before,
                prior=step.prior,
                sent=step.data,
                finished=finished,
                landed=step.aside in done,
                depth=step.depth,
            )
        if step.receipt in found or (step.receipt and not answered):
            asides[step.receipt] = SetAsideFile(
                path=step.target,
                sequence=step.change.sequence,
                since=time.time(),
                state="spent" if step.receipt in found else "awaited",
            )
    return asides
