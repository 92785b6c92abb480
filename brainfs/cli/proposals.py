"""A proposal in words and as JSON. All of it is an agent's text, so none is printed as it is."""

import json
import os
from collections.abc import Iterator

from brainfs.cli.inside import Inside
from brainfs.cli.patch import escaped
from brainfs.daemon.messages.review import Proposal
from brainfs.stores.errors import printable
from brainfs.stores.paths import SIDECAR
from brainfs.stores.proposals import Proposed
from brainfs.text import when
from brainfs.text.patch import File, PatchLine, patch, quoted

_KINDS = {"link": "link", "executable": "executable", "folder": "empty folder"}


def summary(place: Inside, about: Proposed) -> str:
    """What it does, to which path, and who proposes that."""
    name = "links and modes" if about.path == SIDECAR else quoted(place.shown(about.path))
    if about.source:
        name = f"{quoted(place.shown(about.source))} -> {name}"
    secrets = f"  [suspected credential: {', '.join(about.secrets)}]" if about.secrets else ""
    return printable(f"{about.action:<6}  {name}  ({about.author}){secrets}", 20_000)


def _is_text(data: bytes | None) -> bool:
    return data is None or data.decode(errors="ignore").encode() == data


def _patch(place: Inside, proposal: Proposal) -> Iterator[PatchLine]:
    about, sides = proposal.about, proposal.sides
    for one in proposal.statements:
        mark, name = "+" if one.is_added else "-", quoted(place.shown(one.path))
        target = f" -> {quoted(os.fsdecode(one.target))}" if one.target else ""
        yield PatchLine(f"{mark}{_KINDS[one.kind]} {name}{target}", mark)
    if sides is None or proposal.is_explained or sides.old is sides.new is None:
        return
    old = None if sides.old is None else File(place.shown(about.source or about.path), sides.old)
    new = None if sides.new is None else File(place.shown(about.path), sides.new)
    # One NUL must not hide a note's words from the reviewer.
    yield from patch(old, new, as_text=_is_text(sides.old) and _is_text(sides.new))


def as_text(place: Inside, proposal: Proposal, *, with_patch: bool) -> Iterator[PatchLine]:
    """It is escaped for a pipe too, which may well end at a terminal."""
    about = proposal.about
    head = f"{printable(about.id)}  {when.local(about.time)}  {summary(place, about)}"
    yield PatchLine(head, "alarm" if about.secrets else "change" if with_patch else "")
    if with_patch:
        yield from (PatchLine(escaped(text), role) for text, role in _patch(place, proposal))
        yield PatchLine("")


def as_json(place: Inside, proposal: Proposal) -> PatchLine:
    about = proposal.about
    fields = {
        "id": about.id,
        "path": place.shown(about.path),
        "from": about.source and place.shown(about.source),
        "author": about.author,
        "action": about.action,
        "time": when.iso(about.time),
        "since": when.iso(about.since),
        "secrets": about.secrets,
        "patch": "".join(f"{line.text}\n" for line in _patch(place, proposal)),
    }
    return PatchLine(json.dumps(fields))
