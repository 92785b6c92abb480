"""The one rule for saves, on a mount and in a folder. It is a pure function of what is known.

A save is merged only with changes that its writer cannot have seen. Otherwise it replaces the file,
as on a disk, and leaves a *trace* of any words that it may have replaced unseen.
"""

import enum
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from brainfs.engine.data.version import Knew, Version
from brainfs.stores.base import Entry
from brainfs.stores.patience import worked_out
from brainfs.text.merge import includes


class Present(NamedTuple):
    """What the file shows at the moment of the save."""

    # None if there is no file, or if its bytes are not on this machine.
    version: Version | None
    # The store's entry for it, unless it holds unsent changes.
    entry: Entry | None = None
    # It came from elsewhere. It may then be one that no program here has read, and it is news
    # unless it was there when this machine began to follow the brain.
    is_foreign: bool = False
    is_unread: bool = False
    is_news: bool = False
    # The store has a newer version, with which this one is about to be merged.
    is_stale: bool = False


class Way(enum.Enum):
    """How a save goes into the file."""

    # It is a change from `Ruling.start`, and is merged with all that has come since.
    EDIT = enum.auto()
    # It takes the place of what the file shows.
    REPLACE = enum.auto()
    # It also takes the place of a newer version that is waiting to be merged.
    PUT_BACK = enum.auto()


class Ruling(NamedTuple):
    """A save's outcome."""

    way: Way
    start: Version | None = None
    # Whether to keep what is replaced. The words in question are those that came after `seen`.
    has_trace: bool = False
    seen: Version | None = None


def judge(
    save: Version | None, knew: Knew, present: Present, is_earlier: Callable[[], bool]
) -> Ruling:
    """A save of None deletes the file. `is_earlier` says whether the file once had these bytes."""
    versions = (*knew.versions, *_shown_by(save, knew))
    start = versions[-1] if versions else None
    seen = _last_seen(save, versions)
    is_behind = start is not None and not _is_present(start, present)
    if save is None:
        return Ruling(Way.REPLACE, None, is_behind or seen is not start, seen)

    is_behind |= present.is_stale
    if start and start.fingerprint == save.fingerprint:
        # A filter that finds nothing to change means to leave the file as it is.
        means_it = knew.is_written or not (knew.is_overtaken or _is_present(start, present))
        puts_back = is_behind and means_it
    else:
        # An edit by a writer that has read the file can end in an earlier version by chance, as
        # when a box is unticked.
        is_edit = start is not None and knew.has_read
        puts_back = not is_edit and (is_behind or present.is_foreign) and is_earlier()
    if puts_back:
        return Ruling(Way.PUT_BACK, None, True, save)

    if start is None:
        return Ruling(Way.REPLACE, None, _ignores(save, present))
    is_guess = knew.through in ("group", "anyone")
    if is_behind and is_guess and _is_unrelated(save, start):
        return Ruling(Way.REPLACE, None, True, seen)
    if len(versions) == 1 and knew.through != "itself" and not is_behind:
        return Ruling(Way.EDIT, start, present.is_news and _ignores(save, present))
    return Ruling(Way.EDIT, start, seen is not start, seen)


def _is_present(version: Version, present: Present) -> bool:
    if present.version:
        return version.fingerprint == present.version.fingerprint
    return version.entry is not None and version.entry == present.entry


def _last_seen(save: Version | None, versions: Sequence[Version]) -> Version | None:
    """The newest version of which the save has a line that it added, or else the first."""
    if save and len(versions) > 1:
        saved = save.lines()
        for old, new in reversed(list(itertools.pairwise(versions))):
            before = old.lines()
            if (new.lines() - before) & (saved - before):
                return new
    return versions[0] if versions else None


def _ignores(save: Version, present: Present) -> bool:
    """Whether it replaces a version from elsewhere that nobody has read, or keeps none of it."""
    if not present.is_foreign:
        return False
    return present.is_unread or not (present.version and present.version.lines() & save.lines())


def _is_unrelated(save: Version, start: Version) -> bool:
    """Whether the save keeps none of the several lines of `start`, and so is no edit of it."""
    lines = start.lines()
    return len(lines) > 1 and not (lines & save.lines())


def _shown_by(save: Version | None, knew: Knew) -> Sequence[Version]:
    """The versions that counted as unread, up to the last whose whole change is in the save."""
    if not (save and knew.unread):
        return ()
    first = knew.versions[-1].whole() if knew.versions else b""
    later = (version.whole() for version in knew.unread)
    return knew.unread[: worked_out(_last_shown, save.whole(), first, *later)]


def _last_shown(saved: bytes, *texts: bytes) -> int:
    """A text with no line of its own may be a merge of any that came before.

    So the save must show how it differs from each of them.
    """
    for number in range(len(texts) - 1, 0, -1):
        *before, text = texts[: number + 1]
        has_own_lines = set(text.splitlines()).difference(*map(bytes.splitlines, before))
        rivals = before[-1:] if has_own_lines else [one for one in before if one != text]
        if all(includes(rival, text, saved) for rival in rivals):
            return number
    return 0
