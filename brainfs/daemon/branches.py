"""Carries a state folder over when the branch of a brain in git is given by another name.

A start without it would know nothing of what the two sides last agreed on.
"""

import contextlib
import shutil
from dataclasses import replace
from pathlib import Path

from brainfs.daemon import state, stranded
from brainfs.daemon.repository import Repository
from brainfs.engine.journal.database import Journal


async def carry_over(new: Repository, identity: str, mountpoint: str, folder: Path) -> None:
    """Make `folder` of the state last used at `mountpoint`, if its branch goes on in `new`."""
    last = folder if Journal.exists(folder) else _last_used(mountpoint, folder.parent)
    record = last and stranded.record_of(last)
    if not (last and record) or record.identity == identity or state.is_occupied(last):
        return
    source, mark, subdir = record.identity.partition(stranded.SUBDIR)
    old = replace(new, branch=source.partition("#")[2] or None)
    if (source, identity) != (old.identity, new.identity + mark + subdir):
        return
    if last != folder and (folder.exists() or last.name != _name(old, record, mountpoint)):
        return
    spare = [new.copy_in(last)]
    try:
        async with (
            contextlib.aclosing(old.open(last)) as earlier,
            contextlib.aclosing(new.open(last)) as store,
        ):
            if not await store.continues(earlier):
                return
        with contextlib.closing(Journal(last)) as journal:
            journal.claim(identity)
        kept = new.copy_in(last.rename(folder))
        spare = [copy for copy in kept.parent.iterdir() if copy != kept]
    finally:
        for copy in spare:
            shutil.rmtree(copy, ignore_errors=True)


def _name(repository: Repository, record: stranded.Record, mountpoint: str) -> str:
    """That of a state folder which the user did not choose."""
    return state.default_folder(repository.name, record.identity, mountpoint).name


def _last_used(mountpoint: str, home: Path) -> Path | None:
    found = {}
    for folder in home.glob("*") if home == state.state_home() else ():
        with contextlib.suppress(OSError):
            if Journal.exists(folder) and state.last_mountpoint(folder) == mountpoint:
                found[folder] = (folder / "lock").stat().st_mtime
    return max(found, key=found.__getitem__, default=None)
