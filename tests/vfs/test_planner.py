"""What a plan may take for granted."""

import os

import trio

from brainfs.vfs.interface import Program
from brainfs.vfs.sending.planner import Planner
from tests.support.flaky import FlakyStore, Server, VfsMount, run_threads_in_place


async def test_a_version_that_arrives_just_before_the_plan_is_merged(
    tmp_path, monkeypatch, nursery, autojump_clock
):
    run_threads_in_place(monkeypatch)
    server, editor, plan = Server("conditional"), Program(2, 2), Planner.plan
    server.set("n", b"1\n2\n3\n")
    mount = VfsMount(FlakyStore(server, nursery), tmp_path, nursery)
    await mount.start()

    async def plan_late(self, changes, *, assume, guarded):
        assert assume
        monkeypatch.setattr(Planner, "plan", plan)
        server.set("n", b"1\n2\nC\n")
        await mount.fs.replica.verify_all()
        return await plan(self, changes, assume=assume, guarded=guarded)

    monkeypatch.setattr(Planner, "plan", plan_late)
    await mount.read("n", editor)
    await mount.write("n", os.O_WRONLY | os.O_TRUNC, b"A\n2\n3\n", editor)
    await trio.sleep(5)
    assert server.get("n") == b"A\n2\nC\n"
    await mount.stop()
