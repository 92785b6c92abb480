"""`brainfs doctor`: what would stop a mount, and how to mend it."""

import contextlib
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

import click

from brainfs.cli.control import own_mounts
from brainfs.cli.shared import K2V, branch_option, count, locate, on_branch, place_options, say
from brainfs.daemon import fuse, mounts, remembered
from brainfs.daemon.client import ask
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.messages.search import Survey
from brainfs.daemon.messages.status import GetStatus
from brainfs.search.indexed_folders import INDEXED_FOLDERS
from brainfs.stores.errors import StoreError, Unavailable
from brainfs.text.naming import named

Finding = tuple[Literal["ok", "warn", "FAIL"], str]
_LOW_SPACE = 1024**3


def _fuse() -> Iterator[Finding]:
    """Someone who only attaches folders does not need it."""
    try:
        problem = fuse.fuse_problem() or fuse.trial_problem()
    except OSError as error:
        yield "warn", f"a mount could not be tried ({explain(error)}); set TMPDIR"
        return
    kinds = {entry.kind for entry in remembered.load()[0]}
    kinds |= {"mount" if mounts.find_ours(path) else "attach" for path in own_mounts()}
    if (problem and kinds == {"attach"}) or (problem == fuse.ONLY_LINUX and not kinds):
        yield "ok", f"attached folders need no FUSE (for a mount: {problem})"
        return
    if problem:
        yield "FAIL", f"{problem}; {fuse.OR_ATTACH}"
        helper = shutil.which("fusermount3")
        if os.getuid() and helper and not os.stat(helper).st_mode & 0o4000:
            yield "warn", f"{helper} is not setuid, which may be why; reinstall the fuse3 package"
        return
    yield "ok", "FUSE is usable"
    config = Path("/etc/fuse.conf")
    lines = config.read_text(errors="replace").splitlines() if os.access(config, os.R_OK) else []
    if os.getuid() and "user_allow_other" not in map(str.strip, lines):
        yield "ok", f"mounts are private (for -o allow_other, add user_allow_other to {config})"


def _folder(what: str, path: Path, remedy: str) -> Iterator[Finding]:
    nearest = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        yield "FAIL", f"{what} cannot be kept in {path}; make {nearest} writable, or {remedy}"
    elif (free := shutil.disk_usage(nearest).free) < _LOW_SPACE:
        yield "warn", f"only {free // 2**20} MiB are free for {path}; make room, or {remedy}"
    else:
        yield "ok", f"{what} can be kept in {path}"


def _contents(where: str, unindexed: Sequence[str], conflicts: Sequence[str]) -> Iterator[Finding]:
    notes, copies = (named(paths, 10, str) for paths in (unindexed, conflicts))
    if unindexed:
        yield (
            "warn",
            f"{where} has {count(len(unindexed), 'note')} that its server's search does not "
            f"find ({notes}); keep notes below {INDEXED_FOLDERS}",
        )
    if conflicts:
        yield (
            "warn",
            f"{where} has {count(len(conflicts), 'unresolved conflict')} ({copies}), "
            "and agents find both versions; see 'brainfs conflicts' in the mount",
        )


def _store(
    brain: str | None, urls: tuple[str, ...], token_file: Path | None, region: str | None
) -> Iterator[Finding]:
    import trio

    from brainfs.daemon.places import Place
    from brainfs.daemon.unindexed import unindexed
    from brainfs.stores.merge import is_conflict_copy

    async def ask(scratch: Path) -> str:
        async with place.explaining(name):
            with trio.move_on_after(math.inf if place.repository else 10):
                if brain:
                    await place.open(name, scratch).check()
                    return f"the brain {'' if place.repository else f'{name!r} '}is there"
                return f"brains found: {len(await place.brains())}"
        raise Unavailable("the server did not answer within 10 s")

    async def survey(scratch: Path) -> tuple[list[str], list[str]]:
        store = place.open(name, scratch)
        paths = sorted(entry.path for entry in await store.walk(""))
        return await unindexed(store, "", paths), list(filter(is_conflict_copy, paths))

    try:
        if brain:
            place, name = locate(brain, urls, token_file, region)
        else:
            place, name = Place.choose(urls, token_file, None, region), ""
        for warning in place.warnings() + (place.index_warnings(name) if brain else []):
            yield "warn", warning
        if place.root and not place.folder:
            yield from _folder("local brains", place.root, "set JB_HOME")
        repository = place.repository and place.repository.name
        where = repository or place.folder or place.root or place.urls[0]
        # Only a brain in git needs room for a copy.
        room = tempfile.TemporaryDirectory if repository else contextlib.nullcontext
        with room() as scratch:
            yield "ok", f"{where} answers; {trio.run(ask, Path(scratch or ''))}"
            if brain:
                yield from _contents(repository or name, *trio.run(survey, Path(scratch or "")))
    except (Failure, StoreError, OSError) as error:
        yield "FAIL", explain(error)


def _mounts(*, with_contents: bool) -> Iterator[Finding]:
    entries, mistakes = remembered.load()
    yield from (("FAIL", mistake) for mistake in mistakes)
    stopped = {entry.path: entry.not_running for entry in entries if not entry.is_running()}
    yield from (("warn", line) for line in stopped.values())
    for path in (path for path in own_mounts() if path not in stopped):
        try:
            state = ask(path, GetStatus(), wait=2)
        except Failure as failure:
            yield "warn", str(failure)
            continue
        troubles = state.refused or state.damaged_journals or state.alerts
        if state.connected and not (troubles or state.halted or state.problems):
            yield "ok", f"{path} is {'attached' if state.attached else 'mounted'}"
        else:
            yield "warn", f"{path} needs attention; see 'brainfs status'"
        if with_contents:
            with contextlib.suppress(Failure):  # An httpfs mount has no notes.
                found = ask(path, Survey(), wait=20)
                yield from _contents(path, found.unindexed, found.conflicts)


@click.command()
@click.argument("brain", required=False, metavar=f"[BRAIN | FOLDER | git+URL | {K2V}BUCKET/BRAIN]")
@place_options
@branch_option
def doctor(
    brain: str | None,
    urls: tuple[str, ...],
    token_file: Path | None,
    region: str | None,
    branch: str | None,
) -> None:
    """Check FUSE, permissions, settings and the server.

    It also names conflicts, and notes that the server's search misses: those of BRAIN, or else
    those of each mount. Unsent changes that no mount is sending come with a command to send them.

    \b
    Examples:
      brainfs doctor
      brainfs doctor team --url https://brains.example --token-file ~/.brain-token
    """
    from brainfs.daemon import stranded
    from brainfs.daemon.state import state_home

    brain, failed = on_branch(brain or "", branch), False
    for findings in (
        _fuse(),
        _folder("journals", state_home(), "set XDG_STATE_HOME"),
        _store(brain, urls, token_file, region),
        _mounts(with_contents=not brain),
        (("warn", left.line()) for left in stranded.find()),
    ):
        for verdict, text in findings:
            failed |= verdict == "FAIL"
            say(f"{verdict:<5} {text}")
    sys.exit(failed)
