"""Erases a path's past from every file of the state folder."""

import contextlib
import gc
import re
import sqlite3
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import trio

from brainfs.daemon.failure import Failure
from brainfs.daemon.messages.history import Forgot
from brainfs.daemon.state import LOG_NAME
from brainfs.engine.brain import Brain
from brainfs.engine.data.report import Until
from brainfs.engine.data.version import Version
from brainfs.engine.history import database
from brainfs.engine.history.archive import Archive
from brainfs.engine.history.contents import digest_of
from brainfs.engine.history.erasing import CopyLocation, Forgotten
from brainfs.engine.history.keeper import HistoryKeeper
from brainfs.engine.history.records import HistoryError
from brainfs.engine.journal.database import damaged_journals
from brainfs.engine.journal.view import View
from brainfs.engine.opening import Opened
from brainfs.engine.sending.flight import user_name
from brainfs.stores.errors import StoreError
from brainfs.stores.past import SERVED_HISTORY, Erasure
from brainfs.stores.paths import is_within, split
from brainfs.system.sqlite import open_database
from brainfs.text.editors import is_scratch
from brainfs.text.finding import Texts

_SENDING_WAIT = 5.0
_ADVICE = {
    CopyLocation.PRESENT: "holds a copy; delete it, or edit it and forget it too",
    CopyLocation.PAST: "had a copy in an earlier version; forget it too",
}
# How the journal's JSON names a path, and a blob.
_RECORD = re.compile(rb'"path":"((?:[^"\\]|\\.)*)"|\["([0-9a-f]{13,})",\d+,\d+\]')


async def send_all(brain: Brain, top: str) -> None:
    """A change holds on to the version that it replaces until it is sent, as does a backup's."""
    with trio.move_on_after(_SENDING_WAIT):
        for path in () if brain.problem else dict.fromkeys((top, "")):
            with contextlib.suppress(StoreError, OSError):
                await brain.flush(path, Until.TIDY)


async def on_the_server(opened: Opened, top: str) -> tuple[Erasure | None, list[str]]:
    """Returns the server's record, and what remains there."""
    connection, keeper = opened.replica.connection, opened.history
    store, problem = connection.store, connection.problem
    remembers = store.traits.remembers
    if keeper and problem:
        with contextlib.suppress(HistoryError):
            remembers |= bool(await keeper.archive.ask(lambda reader: reader.meta("server")))
    if not remembers:
        return None, []
    try:
        if problem:
            raise problem
        erasure = await store.forget(top, user_name())
    except StoreError as error:
        return None, [f"the server still has its past: {error}"]
    return erasure, [
        f"the server still has some of it in the past of {n!r}" for n in erasure.remains
    ]


@contextlib.contextmanager
def archive_in(folder: Path, keeper: HistoryKeeper | None) -> Iterator[Archive | None]:
    """History may be off now, and an earlier mount may have kept one all the same."""
    if keeper or not (folder / database.NAME).exists():
        yield keeper.archive if keeper else None
        return
    with contextlib.closing(Archive(folder, 0, sys.maxsize, "")) as archive:
        archive.open()
        yield archive


async def forget(opened: Opened, folder: Path, top: str) -> Forgot:
    if keeper := opened.history:
        await keeper.missed.reset()
        await keeper.catch_up(top)
        await keeper.catch_up()
    try:
        with archive_in(folder, keeper) as archive:
            is_behind = keeper is None or keeper.archive.problem is not None
            reply = await _forget(opened, folder, archive, top, present_too=is_behind)
    except HistoryError as error:
        raise Failure(f"its past may remain: {error}") from None
    root = Path(opened.replica.connection.store.location)
    if opened.brain.is_local and (root.parent.parent / SERVED_HISTORY / root.name).is_dir():
        reply.notes.append("the server may still have it; forget it on a mount with --url too")
    return reply


def is_of_no_more_use(view: View, path: str) -> bool:
    """Editors pass a file's words through other names, whose past no later save will need."""
    return _is_scratch(view, path) or not view.kind(path)


def scrub_databases(folder: Path) -> list[str]:
    """Those beside the history. Returns what remains."""
    remains = []
    for path in (folder / "journal.db", *folder.glob("cache-*.db")):
        try:
            with contextlib.closing(open_database(path)) as db:
                database.scrub(db)
        except (sqlite3.Error, OSError) as error:
            remains.append(f"{path} could not be rewritten: {error}")
    return remains


def remove_histories_set_aside(folder: Path) -> list[str]:
    """Returns a note for each."""
    histories = database.remove_set_aside(folder)
    return [f"{history} was removed, since it could not be searched" for history in histories]


async def _forget(
    opened: Opened, folder: Path, archive: Archive | None, top: str, *, present_too: bool
) -> Forgot:
    brain, view, replica = opened.brain, opened.view, opened.replica
    forgotten = Forgotten(0, set(), {}, Texts(), [], [], set())
    if archive:
        forgotten = await archive.forget(top, present_too=present_too)

    def is_meant(path: str) -> bool:
        return is_within(path, top) or path in forgotten.names

    brain.let_go_of_the_past(lambda path: is_meant(path) or is_of_no_more_use(view, path))
    gc.collect()
    replica.save()
    view.pool.collect()
    remains = [
        f"{item.path!r} has an unsent change, which needs the version that it replaces"
        for item in brain.report().queue
        if is_meant(item.path)
    ]
    remains += scrub_databases(folder)
    _scrub_logs(folder, {top, *forgotten.names})
    copies = await _copies_here(view, forgotten, is_meant)
    if archive:
        await archive.record_copies(top, copies)
    remains += [f"{name!r} {_ADVICE[place]}" for name, place in sorted(copies) if place in _ADVICE]
    remains += [
        f"{path!r} is an editor's copy; close the editor, or delete the file"
        for path in _scratch_copies(view, top, forgotten.names)
        if (path, CopyLocation.PRESENT) not in copies
    ]
    remains = remains or [
        f"a program still has an earlier version open, which is in {view.pool.folder}/{name}"
        for name, _ in sorted(copies)
    ]
    notes = [
        f"the deleted file {name!r} was a copy, and is forgotten too"
        for name in forgotten.deleted_copies
    ]
    notes += await trio.to_thread.run_sync(_scrub_what_is_set_aside, folder, is_meant, forgotten)
    return Forgot(forgotten.versions, forgotten.shared_with, remains, notes)


def _is_scratch(view: View, path: str) -> bool:
    return is_scratch(path) or view.settings.has_local_name(path)


def _files(view: View) -> set[str]:
    """Some of them may have been deleted here."""
    return {entry.path for entry in view.tree.files_below("")} | {*view.unsent_paths()}


def _scratch_copies(view: View, top: str, names: set[str]) -> list[str]:
    """Backups and swap files. They count by their names, since not all of them can be read."""
    notes = {split(path) for path in (top, *names)}
    return sorted(
        path
        for path in _files(view)
        if path != top and _is_scratch(view, path) and view.size(path)
        if not notes.isdisjoint(_namesakes(path)) or is_within(path, top)
    )


def _namesakes(path: str) -> set[tuple[str, str]]:
    """The folders and names that it may be made from, as `.n.md.swp` and `#n.md#` are of `n.md`."""
    folder, name = split(path)
    starts = {0, *(match.end() for match in re.finditer(r"(?<![^.#])[.#]", name[:2]))}
    ends = [match.start() for match in re.finditer(r"[.#~_]|$", name)]
    return {(folder, name[start:end]) for start in starts for end in ends}


async def _copies_here(
    view: View, forgotten: Forgotten, is_meant: Callable[[str], bool]
) -> set[tuple[str, CopyLocation]]:
    """Those in history, and those among the blobs, each under its file's name if it has one."""
    folder = Path(view.pool.folder)
    found = await trio.to_thread.run_sync(lambda: [f.name for f in _copies(folder, forgotten)])
    found += [name for name, place in forgotten.copies if place is CopyLocation.BLOB]
    sizes = {}
    for name in found:
        with contextlib.suppress(FileNotFoundError):
            sizes[name] = (folder / name).stat().st_size
    copies = {
        (name, place)
        for name, place in forgotten.copies
        if place is CopyLocation.PAST or (place is CopyLocation.PRESENT and view.kind(name))
    }
    wanted = set(sizes.values())
    for path in _files(view) if sizes else ():
        body = view.body(path) if view.size(path) in wanted else None
        if isinstance(body, Version) and sizes.get(body.head.key[0]) == body.head.size:
            del sizes[body.head.key[0]]
            copies |= set() if is_meant(path) else {(path, CopyLocation.PRESENT)}
    return copies | {(name, CopyLocation.BLOB) for name in sizes}


def _scrub_logs(folder: Path, names: set[str]) -> None:
    """Drop the lines that name a path, since one may quote what a server said of it."""
    marks = [mark for name in names for mark in (repr(name), repr(f"{name}/")[:-1]) if name]
    for file in folder.glob(f"{LOG_NAME}*"):
        with file.open("r+b") as log:
            lines = log.readlines()
            texts = ((line, line.decode(errors="replace")) for line in lines)
            kept = [line for line, text in texts if not any(mark in text for mark in marks)]
            if len(kept) < len(lines):
                log.seek(0)
                log.writelines(kept)
                log.truncate()


def _copies(blobs: Path, forgotten: Forgotten) -> Iterator[Path]:
    """The files in a folder of blobs that hold a forgotten content."""
    for path in blobs.iterdir() if blobs.is_dir() else ():
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            digests = forgotten.digests.get(path.stat().st_size, ())
            data = file.read() if digests or forgotten.texts else b""
            if forgotten.texts.ends_in(data) or digest_of([data]) in digests:
                yield path


def _scrub_what_is_set_aside(
    folder: Path, is_meant: Callable[[str], bool], forgotten: Forgotten
) -> list[str]:
    notes = remove_histories_set_aside(folder)
    for damaged in damaged_journals(folder):
        named = (damaged / "blobs" / name for name in _blobs_named(damaged, is_meant))
        for blob in [*_copies(damaged / "blobs", forgotten), *named]:
            blob.unlink(missing_ok=True)
        notes.append(
            f"{damaged} has lost the contents that could be traced to this path; the others may "
            "be the only copies of unsent changes, so look through it and delete it"
        )
    return notes


def _blobs_named(damaged: Path, is_meant: Callable[[str], bool]) -> set[str]:
    """Read what is left of a journal as plain bytes. In a record, blobs follow their path."""
    names = set()
    for file in damaged.glob("journal.db*"):
        meant, end = False, 0
        for match in _RECORD.finditer(data := file.read_bytes()):
            if match[1] is not None:
                meant = is_meant(re.sub(rb"\\(.)", rb"\1", match[1]).decode(errors="replace"))
            elif meant and b"\0" not in data[end : match.start()]:
                names.add(match[2].decode())
            else:
                meant = False
            end = match.end()
    return names
