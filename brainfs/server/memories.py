"""The routes with which the ecosystem's MCP servers add notes, in the shapes that they expect.

A note goes where every brain server indexes it, and never takes the place of another file.
"""

import hashlib
import posixpath
import re
import secrets
import time
from collections.abc import Sequence
from typing import Literal

import msgspec
import trio

from brainfs.search import notes
from brainfs.search.words import plain
from brainfs.server import writes
from brainfs.server.batch import BatchOp
from brainfs.server.bodies import read_json
from brainfs.server.call import Call
from brainfs.server.messages import Response, json_response
from brainfs.server.problems import Refusal
from brainfs.server.uploads import UploadedFile, read_file
from brainfs.stores.base import MIB
from brainfs.stores.errors import Conflict, Invalid, NotFound
from brainfs.stores.interface import Store
from brainfs.stores.paths import check_path
from brainfs.text.decoding import readings
from brainfs.text.frontmatter import read_frontmatter, with_fields

# The MCP servers send files of up to this size.
_LARGEST = 25 * MIB
_LONGEST_TITLE = 512
_LONGEST_SLUG = 60
_LONGEST_TAGS = 64 * 65
# A name that is taken gets a number, and after this many a random ending.
_NUMBERED = 20
_MEMORIES, _DOCUMENTS = "memory/global", "raw/documents"
_SCOPE = re.compile(r"memory/(global|project|agent)/")
_NEEDS_MODEL = re.compile(rb"/(ask|extract|reflect|consolidate|sessions/.+/(messages|close))")


class _NewDocument(msgspec.Struct):
    content: str
    title: str | None = None
    path: str | None = None
    source: Literal["ingest", "extract", "compile", "reflect"] = "ingest"
    metadata: dict[str, str | float | bool | None] | None = None


def refusal_for(route: bytes) -> Refusal:
    """The answer to a route of a brain that this server does not have."""
    if _NEEDS_MODEL.fullmatch(route):
        return Refusal(501, "this needs a language model, and brainfs serve has none")
    if route in (b"/ingest/url", b"/documents/ingest/url"):
        reason = "brainfs serve fetches no address for a client; download the file and ingest that"
        return Refusal(501, reason)
    return Refusal(404, "there is no such route")


def brain_record(brain: str, name: str = "") -> dict[str, str]:
    """Only tokens decide who sees a brain, so each is private."""
    ids = dict.fromkeys(("brainId", "id", "slug"), brain)
    return ids | {"name": name or brain, "visibility": "private"}


def slug(title: str) -> str:
    """Letters and digits of any script, with a dash between words."""
    words = map(plain, re.split(r"[^\w\x80-\U0010ffff]|_", title))
    return "-".join(filter(None, words))[:_LONGEST_SLUG].rstrip("-")


def _now() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())


def _names(folder: str, title: str) -> list[str]:
    """Where a note may go, best first."""
    name = slug(title[:_LONGEST_TITLE]) or "note"
    endings = ["", *(f"-{n}" for n in range(2, _NUMBERED + 1)), f"-{secrets.token_hex(4)}"]
    return [f"{folder}/{name}{ending}.md" for ending in endings]


def _as_note(text: str, title: str, path: str, tags: Sequence[str], now: str) -> bytes:
    """Frontmatter that `text` has already is kept, and gains what it lacks."""
    own = read_frontmatter(text)
    scope = found[1] if (found := _SCOPE.match(path)) else ""
    usual = {"scope": scope, "created": now, "modified": now}
    fields: dict[str, str | Sequence[str]] = {"name": title} if title != own.value("name") else {}
    fields |= {name: value for name, value in usual.items() if not own.field(name)}
    if tags:
        fields["tags"] = list(dict.fromkeys([*own.values("tags"), *tags]))
    return (with_fields(text, fields).removesuffix("\n") + "\n").encode()


async def _is_free(store: Store, path: str) -> bool:
    try:
        await store.stat(path)
    except NotFound:
        return True
    return False


async def _add(call: Call, paths: Sequence[str], data: bytes, reason: str) -> str:
    """Write a new file at the first of `paths` that is free, and return that."""
    remaining = iter(paths)

    async def plan() -> list[BatchOp]:
        for path in remaining:
            if await _is_free(call.store, path):
                return [BatchOp("write", path, data, expect=None)]
        raise Conflict(f"{paths[0]!r} exists, and is not replaced; give another path, or none")

    while True:
        try:
            return next(iter(await writes.apply(call, plan, reason)))
        except Refusal as refusal:
            if refusal.status != 412:  # With that, a program beside this server took the name.
                raise


async def remember(call: Call) -> Response:
    asked = await read_json(call.request, call.shared.memory, _NewDocument, _LARGEST)
    text = asked.content.removeprefix("\ufeff").replace("\r\n", "\n")
    metadata, now = asked.metadata or {}, _now()
    if not text.strip():
        raise Invalid("the content is empty")
    if len(asked.title or "") > _LONGEST_TITLE:
        raise Invalid(f"a title has at most {_LONGEST_TITLE} characters")
    if len(listed := str(metadata.get("tags") or "")) > _LONGEST_TAGS:
        raise Invalid(f"the tags have at most {_LONGEST_TAGS} characters together")
    note = notes.describe(text)
    opening = text[note.body_start :].lstrip()[:_LONGEST_SLUG].partition("\n")[0]
    title = (asked.title or "").strip() or note.title or opening or "Note"
    if asked.path:
        check_path(asked.path)
    folder = _DOCUMENTS if asked.source == "extract" else _MEMORIES
    paths = [asked.path] if asked.path else _names(folder, title)
    data = _as_note(text, title, paths[0], [t.strip() for t in listed.split(",") if t.strip()], now)
    path = await _add(call, paths, data, "remember")
    digest = hashlib.sha256(data).hexdigest()
    record = {
        "id": path,
        "brain_id": call.brain.name,
        "title": title,
        "path": path,
        "source": asked.source,
        "content_type": "text/markdown",
        "byte_size": len(data),
        "checksum_sha256": digest,
        "metadata": metadata,
        # The shape requires it. A brain has no commits here, so it names the content.
        "commit_sha": digest,
        "created_at": now,
        "updated_at": now,
        "deleted_at": None,
    }
    return json_response(record, 201)


def _text_of(file: UploadedFile) -> str:
    if file.data.startswith(b"%PDF-"):
        raise Refusal(501, "brainfs serve cannot read a PDF; convert it to text and ingest that")
    if not file.data:
        raise Invalid("the file is empty")
    if not (texts := readings(file.data)):
        raise Refusal(415, "only a text or markdown file can be ingested, and this one is binary")
    return texts[0]


async def _earlier_copy(store: Store, paths: Sequence[str], data: bytes) -> str | None:
    """The note that the same file became before, if nobody has changed it since."""

    def without_times(note: bytes) -> bytes:
        return re.sub(rb"(?m)^(created|modified): .*", b"", note, count=2)

    for path in paths:
        try:
            is_alike = (await store.stat(path)).size == len(data)
            if is_alike and without_times(await store.read_bytes(path)) == without_times(data):
                return path
        except NotFound:
            break
    return None


async def ingest_file(call: Call) -> Response:
    began = time.monotonic()
    file = await read_file(call, _LARGEST)
    text = await trio.to_thread.run_sync(_text_of, file)
    name = posixpath.basename(file.name)[:_LONGEST_TITLE]
    paths = _names(_DOCUMENTS, posixpath.splitext(name)[0])
    data = _as_note(text, notes.describe(text).title or name, paths[0], (), _now())
    earlier = await _earlier_copy(call.store, paths, data)
    path = earlier or await _add(call, paths, data, "ingest")
    return json_response(
        {
            "status": "completed",
            "document_id": path,
            "path": path,
            "hash": hashlib.sha256(file.data).hexdigest(),
            # A search gives whole notes, and leaves out those that are too large.
            "chunk_count": int(len(data) <= notes.LARGEST),
            "embedded_count": 0,
            "duration_ms": round((time.monotonic() - began) * 1000),
            "reused": earlier is not None,
        }
    )
