"""The code of release e570ac8 beside this one: as a server, as a mount and on the same stores."""

import itertools
import secrets
import subprocess
import sys

import pytest

from brainfs.stores.base import Bytes
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import ExtensionsGone
from brainfs.stores.local import LocalStore
from brainfs.stores.ops import Append, Delete, Rename, Write
from tests.stores.test_local import AFTER, BEFORE, VICTIM, filled
from tests.support import backends
from tests.support.mounts import clean_env, tree
from tests.support.servers import OwnServer, wait_for


def old_server(root, release, cluster=None):
    server = OwnServer(root, cluster=cluster)
    server.env |= release
    return server


async def commit(store, *ops, key=""):
    return await store.commit(ops, reason="", author="", key=key)


async def test_a_batch_that_it_left_unfinished_is_taken_back(tmp_path, release):
    for step in itertools.count(0, 2):
        store = await filled(root := tmp_path / str(step))
        command = [sys.executable, "-c", VICTIM, root, str(step)]
        died = subprocess.run(command, env=clean_env(**release))
        await LocalStore(root, "b").check()
        assert tree(store.location) in (BEFORE, AFTER), step
        if died.returncode != 9:
            break
    assert (step > 10, tree(store.location)) == (True, AFTER)


def test_its_mount_works_with_this_server(own_server, mount_of, release):
    backend = backends.on_server(own_server)
    backend.env = release
    backend.brain.put("r/.git/HEAD", b"h")
    backend.brain.put("r/f", b"1\n")
    mount = mount_of(backend)
    assert mount.sh("echo 2 >> r/f; mv r/f r/g; sync .; cat r/.git/HEAD").stdout == "h"
    assert backend.brain.files() == {"r/g": b"1\n2\n"}


def test_this_mount_works_with_its_server(tmp_path, mount_of, release):
    with old_server(tmp_path / "old", release) as server:
        backend = backends.on_server(server)
        backend.brain.put("f", b"1\n")
        mount = mount_of(backend)
        mount.sh("sed -i s/1/one/ f; sync .; echo 2 >> f; mv f g; sync .")
        assert backend.brain.get("g") == b"one\n2\n"
        backend.brain.put("h", b"")
        wait_for(lambda: (mount / "h").exists())
        mount.close()


async def test_its_server_fails_a_conditional_commit(tmp_path, release):
    with OwnServer(tmp_path) as new:
        new.new_brain("b").put("f", b"1")
        store = BrainCatalog(new.url).open("b")
        await store.check()
        await store.aclose()
    old = old_server(tmp_path, release)
    old.port, old.url = new.port, new.url
    with old:
        with pytest.raises(ExtensionsGone):
            await commit(store, Write("f", Bytes(b"2"), None))
        assert (old.brain("b").get("f"), store.traits.conditional) == (b"1", False)


async def test_both_work_on_one_garage_brain(cluster, tmp_path, release):
    with old_server(tmp_path, release, cluster) as server:
        old = server.new_brain(secrets.token_hex(5))
        new = backends.k2v_catalog(cluster).open(old.name)
        for path in ("log", "d/moved", "gone"):
            old.put(path, b"1")
        old.append("log", b"2")
        ops = Append("log", Bytes(b"3")), Rename("d/to", "d/moved"), Delete("gone")
        await commit(new, *ops, key="k")
        assert old.files() == {"log": b"123", "d/to": b"1"}
        old.append("log", b"4")
        old.append("gone", b"again")
        old.delete("d/to")
        await commit(new, *ops, key="k")
        assert await new.read_many(await new.walk("")) == {"log": b"1234", "gone": b"again"}
