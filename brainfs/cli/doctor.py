"""`brainfs doctor`: what would stop a mount, and how to mend it."""

import importlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import click

from brainfs.cli.control import own_mounts
from brainfs.cli.shared import K2V, locate, place_options, say
from brainfs.daemon import mounts
from brainfs.daemon.client import Client
from brainfs.daemon.failure import Failure, explain
from brainfs.daemon.state import state_home
from brainfs.stores.errors import StoreError, Unavailable

Finding = tuple[Literal["ok", "warn", "FAIL"], str]
_LOW_SPACE = 1024**3


def _fuse() -> Iterator[Finding]:
    problem = mounts.fuse_problem()
    yield ("FAIL", problem) if problem else ("ok", "FUSE is usable")
    try:
        importlib.import_module("brainfs.fuse.session")
    except ImportError as error:
        yield "FAIL", f"libfuse3 cannot be loaded ({error}); install the fuse3 package"
    if os.getuid() == 0:
        return
    if (helper := shutil.which("fusermount3")) and not os.stat(helper).st_mode & 0o4000:
        yield "warn", f"{helper} is not setuid, so it may not mount; reinstall the fuse3 package"
    config = Path("/etc/fuse.conf")
    lines = config.read_text(errors="replace").splitlines() if os.access(config, os.R_OK) else []
    if "user_allow_other" not in map(str.strip, lines):
        yield "ok", f"mounts are private (for -o allow_other, add user_allow_other to {config})"


def _folder(what: str, path: Path, remedy: str) -> Iterator[Finding]:
    nearest = next(folder for folder in (path, *path.parents) if os.path.exists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        yield "FAIL", f"{what} cannot be kept in {path}; make {nearest} writable, or {remedy}"
    elif (free := shutil.disk_usage(nearest).free) < _LOW_SPACE:
        yield "warn", f"only {free // 2**20} MiB are free for {path}; make room, or {remedy}"
    else:
        yield "ok", f"{what} can be kept in {path}"


def _store(
    brain: str | None, urls: tuple[str, ...], token_file: Path | None, region: str | None
) -> Iterator[Finding]:
    import trio

    from brainfs.daemon.places import Place

    async def ask() -> str:
        with trio.move_on_after(10):
            if brain:
                await place.catalog().open(name).check()
                return f"the brain {name!r} is there"
            return f"brains found: {len(await place.catalog().brains())}"
        raise Unavailable("the server did not answer within 10 s")

    try:
        if brain:
            place, name = locate(brain, urls, token_file, region)
        else:
            place = Place.choose(urls, token_file, None, region)
        for warning in place.warnings():
            yield "warn", warning
        if place.root:
            yield from _folder("local brains", place.root, "set JB_HOME")
        yield "ok", f"{place.root or place.urls[0]} answers; {trio.run(ask)}"
    except (Failure, StoreError, OSError) as error:
        yield "FAIL", explain(error)


def _mounts() -> Iterator[Finding]:
    for path in own_mounts():
        try:
            with Client(path) as client:
                state = client.ask("status", wait=2)
        except Failure as failure:
            yield "warn", str(failure)
            continue
        if state["connected"] and not state["refused"] and not state["damaged_journals"]:
            yield "ok", f"{path} is mounted"
        else:
            yield "warn", f"{path} needs attention; see 'brainfs status'"


@click.command()
@click.argument("brain", required=False, metavar=f"[BRAIN | {K2V}BUCKET/BRAIN]")
@place_options
def doctor(
    brain: str | None, urls: tuple[str, ...], token_file: Path | None, region: str | None
) -> None:
    """Check FUSE, permissions, settings and the server.

    \b
    Examples:
      brainfs doctor
      brainfs doctor team --url https://brains.example --token-file ~/.brain-token
    """
    failed = False
    for findings in (
        _fuse(),
        _folder("journals", state_home(), "set XDG_STATE_HOME"),
        _store(brain, urls, token_file, region),
        _mounts(),
    ):
        for verdict, text in findings:
            failed |= verdict == "FAIL"
            say(f"{verdict:<5} {text}")
    sys.exit(failed)
