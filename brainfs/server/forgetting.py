"""The routes of the `erasures` extension: erasing one text from all that the server has."""

import contextlib
import logging
from pathlib import Path

import msgspec
import trio
from msgspec.structs import replace

from brainfs.engine.history.database import remove_set_aside
from brainfs.engine.history.records import HistoryError
from brainfs.server.bodies import read_json
from brainfs.server.call import Call, ServedBrain, Shared
from brainfs.server.messages import Response, json_response
from brainfs.stores.base import MIB, Bytes, Entry, in_groups
from brainfs.stores.errors import Conflict, NotFound, StoreError, printable
from brainfs.stores.ops import Delete, Mismatch, Write
from brainfs.stores.past import SERVED_HISTORY, Erasure, Erasures, begin_erasure
from brainfs.stores.paths import UPLOAD_PREFIX
from brainfs.text.fingerprint import Fingerprint, holds, name_without, without

log = logging.getLogger(__name__)

_LONGEST_AUTHOR = 256
# How often a file is read again if a program beside this server changes it meanwhile.
_ATTEMPTS = 20


class _ForgetText(msgspec.Struct):
    text: Fingerprint
    author: str = ""


def author_of(call: Call, claimed: str) -> str:
    return claimed[:_LONGEST_AUTHOR] if call.grant.author is None else call.grant.author


async def listing(call: Call) -> Response:
    return json_response(Erasures(call.brain.erasures.done))


async def forget_text(call: Call) -> Response:
    call.grant.check_admin("erase a text")
    call.grant.check_path("")
    asked = await read_json(call.request, call.shared.memory, _ForgetText)
    erasure = begin_erasure(author_of(call, asked.author), None, asked.text)
    with trio.CancelScope(shield=True):
        async with call.brain.writing:  # From here on, no write brings the text.
            await call.brain.erasures.keep(erasure, is_done=False)
        erasure = await _erase(call.brain, call.shared, erasure)
    return json_response(erasure)


async def announce(brain: ServedBrain, erasure: Erasure) -> None:
    """Record it, and have the clients repeat it."""
    await brain.erasures.keep(erasure, is_done=True)
    for seen in (brain, *brain.desk.viewers.values()):
        seen.hub.announce_erasures(len(brain.erasures.done))


async def resume(brain: ServedBrain, shared: Shared) -> None:
    """Finish what a kill cut short, and erase the texts again if files are back from a backup."""
    try:
        await brain.erasures.refresh()
        for erasure in brain.erasures.begun:
            await _erase(brain, shared, erasure)
        if brain.erasures.texts and await _in_files(brain, ""):
            await _in_proposals(brain)
            await _in_the_rest(brain, shared)
    except (StoreError, OSError) as error:
        log.warning("a forgotten text may remain in %r: %s", brain.name, printable(str(error)))


async def _erase(brain: ServedBrain, shared: Shared, erasure: Erasure) -> Erasure:
    texts = brain.erasures.texts
    proposals = await _in_proposals(brain)  # First, so that no approval brings a text in later.
    files = await _in_files(brain, erasure.author)
    rest = await _in_the_rest(brain, shared)
    named = {e.path for e in await brain.store.walk("") if holds(e.path.encode(), texts)}
    remains = [f"the name {name_without(path, texts)!r} has it" for path in sorted(named)]
    erasure = replace(
        erasure,
        versions=rest.versions,
        proposals=proposals,
        places=sorted(name_without(path, texts) for path in {*files, *rest.places}),
        remains=remains or rest.remains,
    )
    await announce(brain, erasure)
    return erasure


async def _in_files(brain: ServedBrain, author: str) -> list[str]:
    """Returns those that had a text. Writers wait only for the second pass, over what is left."""
    store, texts, clean = brain.store, brain.erasures.texts, set[Entry]()
    for group in in_groups(await store.walk(""), 256, 4 * MIB):
        contents = await store.read_many(group)
        changed = await trio.to_thread.run_sync(_rewritten, contents, texts)
        clean.update(e for e in group if e.path in contents and e.path not in changed)
    async with brain.writing:
        for upload in await store.children("", UPLOAD_PREFIX):
            if not upload.is_dir:
                await _in_file(brain, upload.path, author)
        left = (entry for entry in await store.walk("") if entry not in clean)
        groups = in_groups(left, 256, 4 * MIB)
        return [path for group in groups for path in await _in_group(brain, group, author)]


def _rewritten(contents: dict[str, bytes], texts: list[Fingerprint]) -> dict[str, bytes]:
    return {path: new for path, data in contents.items() if (new := without(data, texts)) != data}


async def _in_group(brain: ServedBrain, group: list[Entry], author: str) -> list[str]:
    """In one commit, unless a program beside this server changes one of them meanwhile."""
    contents = await brain.store.read_many(group)
    changed = await trio.to_thread.run_sync(_rewritten, contents, brain.erasures.texts)
    try:
        if ops := [Write(e.path, Bytes(changed[e.path]), e) for e in group if e.path in changed]:
            await brain.committer.commit(ops, reason="forget", author=author, key="")
    except Mismatch:
        contents, changed = {}, {}
    rest = (entry.path for entry in group if entry.path not in contents)
    return [*changed, *[path for path in rest if await _in_file(brain, path, author)]]


async def _in_file(brain: ServedBrain, path: str, author: str) -> bool:
    """An upload is removed instead, since its sender would take the result for its own bytes."""
    for _ in range(_ATTEMPTS):
        data = bytearray()
        try:
            read = await brain.store.read(path, data.extend) or await brain.store.stat(path)
        except NotFound:
            return False
        clean = await trio.to_thread.run_sync(without, bytes(data), brain.erasures.texts)
        if clean == data:
            return False
        op = Delete(path) if path.startswith(UPLOAD_PREFIX) else Write(path, Bytes(clean), read)
        with contextlib.suppress(Mismatch):
            await brain.committer.commit([op], reason="forget", author=author, key="")
            return True
    raise Conflict(f"{name_without(path, brain.erasures.texts)!r} keeps changing")


async def _in_proposals(brain: ServedBrain) -> int:
    async with brain.writing:
        return await brain.desk.rewrite(lambda data: without(data, brain.erasures.texts))


async def _in_the_rest(brain: ServedBrain, shared: Shared) -> Erasure:
    """The history and the indexes."""
    texts, found = brain.erasures.texts, Erasure(0, [])
    try:
        if brain.recording:
            async with brain.recording.archive() as archive:
                found.versions, paths, names = await archive.overwrite(texts)
                remove_set_aside(archive.folder)
            found.places = sorted(paths)
            found.remains = [f"the name {name_without(n, texts)!r} had it" for n in sorted(names)]
        elif brain.store.disk:
            root = Path(brain.store.location).parent.parent
            if (unused := root / SERVED_HISTORY / brain.name).exists():
                found.remains = [f"history is off, and {unused} may have it; delete that"]
    except HistoryError as error:
        found.remains = [f"the history may still have it: {error}"]
    for seen in (brain, *brain.desk.viewers.values()):
        await shared.indexes.forget(seen.index_name, seen.store, "")
    return found
