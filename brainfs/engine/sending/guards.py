"""Chooses how each step is kept from overwriting a write that came after its check.

This is for stores without conditional writes. The method is always the same: set aside what is
there, look at it afterwards, and merge it back. Servers differ in how the first can be done safely.
"""

import secrets
from collections.abc import Sequence

from msgspec.structs import replace

from brainfs.engine.journal.steps import Step
from brainfs.engine.sending.planner import FEW
from brainfs.engine.sending.set_aside import SetAsideFiles
from brainfs.stores.base import MIB
from brainfs.stores.paths import UPLOAD_PREFIX
from brainfs.stores.scratch import ALWAYS_APPENDED, Scratch, SetAsideBy


async def must_be_written(steps: Sequence[Step], scratch: Scratch) -> list[Step]:
    """The moves that are safer as a write and a delete. A rename keeps nothing it replaces."""
    moves = [step for step in steps if step.source and step.source.size <= ALWAYS_APPENDED]
    if scratch.set_aside_by is not SetAsideBy.ROUTES or not moves:
        return []
    return [step for step in moves if step.before] if await scratch.sends_together() else moves


async def guarded(steps: Sequence[Step], scratch: Scratch, asides: SetAsideFiles) -> list[Step]:
    if scratch.set_aside_by is SetAsideBy.NOTHING:
        return [replace(step, exposed=step.action in ("write", "rename")) for step in steps]
    has_batches = scratch.set_aside_by is SetAsideBy.BATCHES
    needs_routes = not has_batches or any(step.source and not step.before for step in steps)
    together = needs_routes and await scratch.sends_together()
    receipt = f"{UPLOAD_PREFIX}receipt-{secrets.token_hex(8)}"
    is_bulk = sum(step.before is None and step.action == "write" for step in steps) > FEW
    few_deletes = sum(step.action == "delete" for step in steps) <= FEW

    def guard(step: Step) -> Step:
        if step.action == "append":
            return step
        size = step.data.size if step.data else 0
        if is_bulk and step.action == "write" and not step.before and size <= ALWAYS_APPENDED:
            # An append overwrites nothing, and costs the server a third of setting aside.
            return replace(step, appends=True, apart=not has_batches)
        step = replace(step, aside=asides.name(scratch, step))
        if step.action == "delete":
            # Only a batch announces it as a delete, but that copies the file and loses its time.
            is_cheap = few_deletes and step.prior is not None and step.prior.size <= MIB
            return replace(step, apart=not (has_batches and is_cheap))
        if step.source and (not has_batches or (together and not step.before)):
            return replace(step, apart=True, exposed=not has_batches)  # This keeps its time.
        if has_batches:
            return replace(step, receipt=receipt)
        return replace(step, apart=True, appends=True, exposed=size > ALWAYS_APPENDED)

    return [guard(step) for step in steps]
