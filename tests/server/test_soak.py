"""Writers of every kind on one log, while the server is killed again and again."""

import itertools
import random
import subprocess

import trio

from brainfs.stores.base import Bytes
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import Conflict, Unavailable
from brainfs.stores.ops import Append, Write
from tests.support.own_server import TunedServer


async def test_keyed_appends_and_conditional_rewrites_lose_and_double_nothing(tmp_path, kills=4):
    chance, written, is_over = random.Random(1), [], False

    async def insist(call):
        while True:
            try:
                return await call()
            except Unavailable:
                await trio.sleep(0.05)

    async def add(store, line, rewrites):
        """True once the line has landed."""
        op = Append("log", Bytes(line))
        if rewrites:
            pieces = []
            seen = await insist(lambda: pieces.clear() or store.read("log", pieces.append))
            if seen is None:
                return False
            op = Write("log", Bytes(line + b"".join(pieces)), seen)
        try:
            await insist(lambda: store.commit([op], reason="", author="", key=line.decode()))
        except Conflict:
            return False
        return True

    async def write(name, rewrites):
        store = BrainCatalog(server.url).open("b")
        for number in itertools.takewhile(lambda _: not is_over, itertools.count()):
            if await add(store, line := f"{name}{number}\n".encode(), rewrites):
                written.append(line.strip())
            await trio.sleep(chance.random() / 20)
        await store.aclose()

    with TunedServer(tmp_path) as server:
        server.new_brain("b").put("log", b"")
        script = (
            "while [ ! -e stop ]; do echo sh$((i += 1)) >> brains/b/log; sleep .05; done; echo $i"
        )
        shell = subprocess.Popen(["bash", "-c", script], cwd=tmp_path, stdout=subprocess.PIPE)
        try:
            async with trio.open_nursery() as nursery:
                for name, rewrites in zip("abRS", (False, False, True, True), strict=True):
                    nursery.start_soon(write, name, rewrites)
                for _ in range(kills):
                    goal = len(written) + chance.randint(10, 40)
                    while len(written) < goal:
                        await trio.sleep(0.003)
                    server.stop()
                    await trio.to_thread.run_sync(server.start)
                is_over = True
        finally:
            (tmp_path / "stop").touch()
            count = int(shell.communicate()[0])
        assert any(line[:1] in b"RS" for line in written)
        written += [b"sh%d" % (number + 1) for number in range(count)]
        assert sorted(server.brain("b").get("log").split()) == sorted(written)
    return len(written)
