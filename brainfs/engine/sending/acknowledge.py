"""Takes landed steps out of the overlay, and rebases what was done to their files meanwhile."""

import time
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from brainfs.engine.data.blobs import EMPTY, Blob, BlobPool
from brainfs.engine.journal.followups import Displacement, Followup, Remark
from brainfs.engine.journal.overlay import NO_ATTR, Overlay
from brainfs.engine.journal.records import Attempt, Attr, Base, Change, Content
from brainfs.engine.journal.steps import Step
from brainfs.engine.replica.replica import Replica
from brainfs.engine.replica.versions import is_exact, provisional, same_version
from brainfs.stores.base import Entry


def _appended_part(step: Step) -> Blob:
    """The part of its change's bytes that the step has sent."""
    return (step.data if step.action == "append" else step.change.data) or EMPTY


class Acknowledgement:
    """One batch's arrival. Nothing changes until `apply`."""

    def __init__(
        self,
        overlay: Overlay,
        replica: Replica,
        pool: BlobPool,
        exact: Mapping[str, Entry],
        now_ns: int,
        sequences: Mapping[str, int],
    ) -> None:
        """`sequences` has the overlay's for each path, from when its change was chosen."""
        self._overlay = overlay
        self._replica = replica
        self._pool = pool
        self._exact = exact
        self._now_ns = now_ns
        self._sequences = sequences
        self._changes: dict[str, Change | None] = {}
        self._attrs: dict[str, Attr | None] = {}
        self._files: dict[str, tuple[Entry | None, Blob | None]] = {}
        # Paths that now show something else than programs here left there.
        self.surprises: list[str] = []
        # Paths of which only a part of what was ready has been sent.
        self.unfinished: list[str] = []
        self._followups: dict[str, Followup | None] = {}

    def apply(
        self, steps: Sequence[Step], doubtful: Sequence[Step], followups: Mapping[str, Followup]
    ) -> None:
        """`steps` have landed. The `doubtful` ones were not seen to, but may have."""
        self._followups |= followups
        for step in doubtful:
            current, content = self._current(step.target), step.change.content
            if (
                current
                and content
                and step.data
                and step.change.action == "write"
                and not step.displacement
            ):
                attempt = Attempt(content, step.data, step.prior)
                self._changes[step.target] = replace(current, unconfirmed=attempt)
        for step in steps:
            if step.displacement:
                self._brought_back(step)
                continue
            self._remark(step)
            if step.change.action == "append":
                self._appended(step)
            elif step.source:
                self._renamed(step, step.source)
            elif step.data is None:
                self._deleted(step)
            else:
                self._written(step, step.data)
            self._drop_traced(step.change)
        self._overlay.apply(self._changes, self._attrs, flight=[], followups=self._followups)
        for path, (entry, blob) in self._files.items():
            self._replica.record(path, entry, blob)

    def _remark(self, step: Step) -> None:
        """A revived file is listed as a conflict until this mount changes it again."""
        for path in step.paths:
            if (key := f"revived-{path}") in self._overlay.followups.of(Remark):
                self._followups[key] = None
        if step.revives:
            remark = Remark(path=step.target, since=time.time(), kind="revived")
            self._followups[f"revived-{step.target}"] = remark

    def _drop_traced(self, landed: Change) -> None:
        """A later change at its path must not leave the same traces again."""
        current, count = self._current(landed.path), len(landed.replaced)
        if current and count and current.replaced[:count] == landed.replaced:
            self._changes[landed.path] = replace(current, replaced=current.replaced[count:])

    def _brought_back(self, step: Step) -> None:
        """The tree is left alone, and learns of the commit as of anybody else's."""
        change, left = step.change, self._overlay.followups.of(Displacement).get(step.displacement)
        rest = self._rest(change.data or EMPTY, _appended_part(step).size)
        if left and rest and change.action == "append":
            change = replace(change, content=Content(change.path, rest))
            self._followups[step.displacement] = replace(left, change=change)
        else:
            self._followups[step.displacement] = None

    def _current(self, path: str) -> Change | None:
        return self._changes.get(path, self._overlay.changes.get(path))

    def _rebase(self, path: str, base: Base | None) -> None:
        if change := self._current(path):
            self._changes[path] = replace(change, base=base)

    def _leave(self, change: Change, content: Content | None) -> None:
        """Leave `content` to be sent. It was all made after the batch was chosen."""
        sequence = max(change.sequence, self._sequences.get(change.path, 0) + 1)
        self._changes[change.path] = replace(
            change, content=content, sequence=sequence, unconfirmed=None
        )

    def _arrive(self, path: str, size: int, blob: Blob | None, *, keep_times: bool) -> Entry:
        entry = self._exact.get(path) or provisional(path, size, self._now_ns)
        self._files[path] = entry, blob if blob and blob.size == entry.size else None
        self._bind_times(path, entry if keep_times else None)
        return entry

    def _bind_times(self, path: str, entry: Entry | None) -> None:
        attr = self._overlay.attr(path)
        if attr.mtime_ns is not None:
            self._attrs[path] = replace(attr, version=entry)

    def _written(self, step: Step, sent: Blob) -> None:
        path, ours = step.change.path, step.change.data or EMPTY
        plain = step.target == path and sent == ours
        if step.action == "keep":
            entry = step.before
            self._files[path] = entry, sent
            self._bind_times(path, entry if plain else None)
        else:
            entry = self._arrive(step.target, sent.size, sent, keep_times=plain)
        if step.target != path:
            self._bind_times(path, None)
            self._attrs[step.target] = Attr(mode=self._overlay.attr(path).mode)
        if not plain:
            self.surprises += {path, step.target}
        if plain and entry:
            self._rebase(path, Base(entry, ours, is_exact(entry)))
        elif not self._overrides(step):
            # Later edits grew out of our bytes, so those are their base even after a merge.
            self._rebase(path, Base(None, ours))
        elif step.target == path:
            self._rebase(path, Base(entry, sent))
        if (current := self._current(path)) is None:
            return
        content, data = current.content, current.data
        if content == step.change.content:
            content = Content(path)
        elif (
            content
            and data
            and content.appended_at is not None
            and content.appended_at <= ours.size
            and data.starts_with(ours)
        ):
            content = Content(path, self._rest(data, ours.size))
        if current.came_from == step.change.came_from:
            current = replace(current, came_from=None)
        self._leave(current, content)
        if content != Content(path):
            self.unfinished.append(path)

    def _overrides(self, step: Step) -> bool:
        """Whether a later save is meant to replace the version that `step` was merged with."""
        later = self._current(step.change.path)
        if later is None or later.base is None or later.base == step.change.base:
            return False
        return later.base.entry is not None and later.base.entry == self._replica.file(later.path)

    def _rest(self, data: Blob, skip: int) -> Blob | None:
        return self._pool.concat(EMPTY, data, skip) if data.size > skip else None

    def _appended(self, step: Step) -> None:
        path, sent, pool = step.change.path, _appended_part(step), self._pool
        # If its file had gone, it was written whole or went to another path.
        data, prior = step.data or EMPTY, step.prior if step.before else EMPTY
        size = (prior.size if prior else step.before.size if step.before else 0) + data.size
        # The store appends to whatever it has. Unless it names the version, this is read back.
        blob = pool.concat(prior, data) if prior else None
        entry = self._arrive(step.target, size, blob, keep_times=step.target == path)
        if step.target != path or step.action != "append":
            self.surprises += {path, step.target}
        current = self._current(path)
        if current and (current.origin != path or path in self._overlay.drafts):
            base = current.base
            if base is None or base.blob:
                self._rebase(
                    path, Base(None, pool.concat(base.blob if base and base.blob else EMPTY, sent))
                )
            elif base.entry:
                self._rebase(
                    path, Base(provisional(path, base.entry.size + sent.size, self._now_ns))
                )
        elif step.target == path:  # What has been appended since keeps the text before it.
            self._rebase(path, Base(entry, self._files[path][1]))
        if follower := self._current(self._overlay.built_on.get(path, "")):
            rest = Content(path, self._rest(follower.data or EMPTY, sent.size))
            if sent.size < (step.change.data or EMPTY).size:
                self._changes[follower.path] = replace(follower, content=rest)
                self.unfinished.append(follower.path)
            else:
                self._leave(follower, rest)

    def _renamed(self, step: Step, source: Entry) -> None:
        path = step.target
        vacated = self._current(source.path)
        base = vacated.base if vacated else None
        cached = self._replica.cached(source.path)
        blob = cached.blob if cached and cached.entry == source else None
        undisturbed = base is None or same_version(base.entry, source)
        entry = self._arrive(path, source.size, blob, keep_times=undisturbed)
        if undisturbed:
            base = Base(entry, blob or (base.blob if base else None), is_exact(entry))
        else:
            self.surprises.append(path)
        self._rebase(path, base)
        if step.action == "rename":  # Otherwise it was only copied, and its delete is still due.
            self._files[source.path] = None, None
            self._rebase(source.path, None)
        # Whatever was built on the source, or renamed from it, now hangs on the new path.
        for index in (self._overlay.successors, self._overlay.built_on):
            if change := self._current(index.get(source.path, "")):
                content = change.content
                if content and content.origin == source.path:
                    content = replace(content, origin=path)
                came_from = None if change.path == path else path
                self._changes[change.path] = replace(change, content=content, came_from=came_from)

    def _deleted(self, step: Step) -> None:
        path = step.target
        current = self._current(path)
        if step.action == "delete":
            self._files[path] = None, None
        if step.action == "delete" or step.before is None:
            self._rebase(path, None)
        elif current and current.content is None and path not in self._overlay.drafts:
            self._changes[path] = None
            self._attrs[path] = NO_ATTR
            self.surprises.append(path)
