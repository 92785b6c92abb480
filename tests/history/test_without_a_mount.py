"""`restore` and `resolve` as engine calls, with nothing but a front end that listens."""

import contextlib

import pytest

from brainfs.engine.data.front_end import FrontEnd
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.opening import open_brain
from brainfs.engine.resolving import ConflictSides
from brainfs.engine.restoring import RestoreRequest, restore
from brainfs.stores.errors import Conflict
from brainfs.stores.local import LocalStore
from tests.support.face import append, delete, write

COPY = "n.conflict-host-20260301T120000Z.md"


class Listening(FrontEnd):
    def __init__(self):
        self.heard = []

    def announce(self, kind, path, is_dir):
        self.heard.append((kind, path))


@pytest.fixture
async def opened(tmp_path):
    await (store := LocalStore(tmp_path, "b")).create()
    (state := tmp_path / "state").mkdir()
    with contextlib.closing(Journal(state)) as journal:
        async with open_brain(store, journal, Settings()) as opened:
            opened.brain.send_changes_to(front_end := Listening())
            yield opened.brain, opened.history, front_end.heard


async def restored(brain, keeper, path):
    results = []

    async def tell(result):
        results.append(result)

    await brain.flush()
    await restore(brain, keeper, RestoreRequest(path), tell)
    return results


async def test_a_restore_is_announced_to_the_front_end(opened):
    brain, keeper, heard = opened
    for content in (b"old\n", b"new\n"):
        await write(brain, "d/n.md", content)
        await brain.flush()
    heard.clear()
    assert [result.outcome for result in await restored(brain, keeper, "d/n.md")] == ["restored"]
    assert (await brain.read("d/n.md")).whole() == b"old\n" and heard == [("modified", "d/n.md")]
    await delete(brain, "d/n.md")
    await delete(brain, "d")
    await restored(brain, keeper, "d")
    assert heard[-2:] == [("created", "d"), ("created", "d/n.md")]


async def test_a_conflict_is_settled_and_a_copy_that_changed_meanwhile_stays(opened):
    brain, _, heard = opened
    await write(brain, "n.md", b"top\none\n")
    await write(brain, COPY, b"top\ntwo\n")
    sides = await ConflictSides.read(brain, "n.md", [COPY])
    await append(brain, COPY, b"late\n")
    with pytest.raises(Conflict):
        await sides.settle(sides.text("current"))
    sides = await ConflictSides.read(brain, "n.md", [COPY])
    await sides.settle(sides.text("both"))
    assert (await brain.read("n.md")).whole() == b"top\none\ntwo\nlate\n"
    assert heard[-2:] == [("modified", "n.md"), ("deleted", COPY)]
