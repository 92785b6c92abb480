"""Restates what a journal of formats 1 to 3 holds in format 4.

Up to format 3 the engine set files aside itself. What it had yet to look at becomes a commit to be
reviewed, and what it had found becomes a displacement. The end of an aside's name is its key.
"""

from collections.abc import Mapping
from typing import Any, TypeAlias

import msgspec

Record: TypeAlias = dict[str, Any]

_EMPTY = ["", 0, 0]


def upgraded(flight: bytes, followups: Mapping[str, bytes]) -> tuple[bytes, dict[str, bytes]]:
    """Both are given and returned as JSON."""
    old = {key: msgspec.json.decode(row, type=Record) for key, row in followups.items()}
    steps = msgspec.json.decode(flight, type=list[Record])
    # A file that was to be put back is left to the review of its aside.
    restored = {one.get("aside"): one for one in old.values() if one.get("how") == "restore"}
    new: dict[str, Record | None] = {}
    for key, one in old.items():
        if one.get("type") == "Aside":
            new[key] = _aside(key, one, restored.get(key))
        elif one.get("type") == "Rescue":
            new[key] = _rescue(one)
        elif one.get("type") == "UncheckedAppend":
            new[key] = _commit(
                one, "confirmed", "write", data=one["sent"], **_replacing(one, "prior")
            )
        elif not key.startswith("commit-"):  # Format 2 remembered each commit.
            new[key] = one
    for step in steps:
        if receipt := step.get("receipt"):
            new[receipt] = {"type": "Leftovers", "path": step["target"], "names": [receipt]}
    rows = {key: msgspec.json.encode(one) for key, one in new.items() if one}
    return msgspec.json.encode([_step(step, old) for step in steps]), rows


def upgraded_change(row: bytes) -> bytes:
    """A save over a version that nobody had read now names what it has replaced."""
    change = msgspec.json.decode(row, type=Record)
    base, content = change.get("base"), change.get("content")
    if base and base.get("unread") and content and content.get("origin") != change["path"]:
        change["replaced"] = [{"seen": None, "text": base.get("blob")}]
    return msgspec.json.encode(change)


def _key(aside: str) -> str:
    return aside.rpartition("-")[2]


def _step(step: Record, followups: Mapping[str, Record]) -> Record:
    """Fields that format 4 does not have are passed over when it is read."""
    if rescue := step.get("rescue"):
        # One that only makes a conflict copy leaves the rest of its rescue to be done.
        is_all = step["data"] == followups.get(rescue, {}).get("lost")
        is_all = is_all or step["target"] == step["change"]["path"]
        step["displacement"] = rescue if is_all else "none"
    if not step.get("key"):
        step |= {"guarded": True, "key": _key(step.get("aside", ""))}
    return step


def _like(old: Record, kind: str, **fields: object) -> Record:
    kept: Record = {name: old[name] for name in ("path", "ticket", "since") if name in old}
    return {"type": kind, **kept, **fields}


def _commit(
    old: Record, state: str, action: str, *, landed: bool = True, **fields: object
) -> Record:
    path = old["path"]
    change = {"path": path, "content": None, "base": None}
    step = {"change": change, "action": action, "target": path, "guarded": True, **fields}
    return _like(old, "Unreviewed", state=state, steps=[step], landed=[path] if landed else [])


def _replacing(old: Record, field: str) -> Record:
    """The fields of a step that has replaced the bytes in `field`, which may be unknown."""
    blob = old.get(field)
    return (
        {} if blob == _EMPTY else {"before": [old["path"], blob[1] if blob else 0], "prior": blob}
    )


def _aside(name: str, old: Record, restore: Record | None) -> Record | None:
    if restore:
        fields = {"data": restore.get("ours"), **_replacing(restore, "base")}
        return _commit(old, "failed", "write", landed=False, key=_key(name), **fields)
    if old["state"] not in ("unread", "awaited") or "-receipt-" in name:
        names = [name] if old["state"] == "spent" else [name, f"{name}-merged"]
        return None if name == "trial" else _like(old, "Leftovers", names=names)
    is_finished = old.get("finished", True)
    landed = old["state"] == "unread" and is_finished and old.get("landed", True)
    return _commit(
        old,
        "awaited" if old["state"] == "awaited" else "failed",
        "write" if old.get("sent") else "delete" if is_finished and old.get("before") else "rename",
        landed=landed,
        key=_key(name),
        before=old.get("before"),
        prior=old.get("prior"),
        data=old.get("sent"),
    )


def _rescue(old: Record) -> Record | None:
    path, how, lost = old["path"], old["how"], old["lost"]
    if how == "restore":
        return None
    if how in ("unstack", "strip"):
        return _commit(old, "confirmed", "write", data=lost, **_replacing(old, "base"))
    if how == "complete":
        return _commit(old, "failed", "append", data=lost, before=[path, old.get("count", 0)])
    content = {"origin": path if how == "append" else None, "data": lost}
    base = {"entry": None, "blob": old.get("ours" if how == "yield" else "base")}
    change = {"path": path, "content": content, "base": None if how == "append" else base}
    return _like(old, "Displacement", change=change)
