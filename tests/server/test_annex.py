"""How often the server reads the store beside a brain, and what it must not miss there."""

from collections import Counter

import pytest
import trio
import trio.testing

from brainfs.server.annex import FRESH_FOR
from brainfs.server.erasures import ErasureLog
from brainfs.server.review.desk import Desk
from brainfs.server.review.proposal import Proposal
from brainfs.stores.base import Bytes
from brainfs.stores.errors import Conflict
from brainfs.stores.local import LocalStore
from brainfs.stores.local.receipts import BETWEEN_KEYS
from brainfs.stores.ops import Append
from brainfs.stores.past import begin_erasure


class Counted(LocalStore):
    def __init__(self, root):
        super().__init__(root, "b")
        self.counts = Counter()

    async def walk(self, folder):
        self.counts[folder] += 1
        return await super().walk(folder)

    async def read_many(self, entries):
        self.counts["read"] += len(entries)
        return await super().read_many(entries)


@pytest.fixture
def clock():
    return trio.testing.MockClock()


async def test_erasures_are_listed_only_when_the_disk_has_changed(tmp_path, clock):
    ours, theirs = ErasureLog(store := Counted(tmp_path)), ErasureLog(Counted(tmp_path))
    for made in range(3):
        for _ in range(5):
            clock.jump(FRESH_FOR)
            await ours.refresh()
        assert len(ours.done) == made and store.counts.total() == made + 1
        await theirs.keep(begin_erasure("ann", "a.md", None), is_done=True)


async def test_rejected_proposals_are_not_all_gone_through_for_each(tmp_path, clock):
    desk = Desk(LocalStore(tmp_path, "brain"), store := Counted(tmp_path))
    await desk.keep([Proposal.unchanged("a", str(n), None, None).holding(b"x") for n in range(8)])
    for change in desk.changes():
        await desk.remove([change], are_rejected=True)
        await desk.expire()
    for change in await desk.rejected(None):
        assert [one.sides for one in await desk.rejected("a", [change.id])] == [change.sides]
        assert await desk.rejected("another", [change.id]) == []
    assert store.counts == {"rejected": 2, "read": 3 * 8}


async def test_approvals_that_share_a_commit_land_once_each(tmp_path):
    store = LocalStore(tmp_path, "b")
    await store.create()

    async def commit(*keys):
        ops = [Append(key, Bytes(b"x")) for key in keys]
        await store.commit(ops, reason="", author="", key=BETWEEN_KEYS.join(keys))

    await commit("a", "b")
    await commit("b")
    with pytest.raises(Conflict):
        await commit("b", "c")
    assert [(entry.path, entry.size) for entry in await store.walk("")] == [("a", 1), ("b", 1)]
    await store.aclose()
