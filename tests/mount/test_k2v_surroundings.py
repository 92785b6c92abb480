"""Garage behind a gateway, and on a machine whose clock is wrong."""

import random
import secrets

import pytest

from brainfs.stores.base import MIB, Bytes
from brainfs.stores.errors import TooLarge
from brainfs.stores.k2v.client import Insert, RangeQuery
from brainfs.stores.ops import Append, Delete, Write
from tests.support import backends
from tests.support.mounts import complaint, starting_with
from tests.support.proxy import Proxy
from tests.support.servers import wait_for
from tests.support.web import Response


def limit_bodies(gateway, limit):
    """As nginx does, whose `client_max_body_size` is 1 MiB by default."""
    page = Response(413, b"<html>Request Entity Too Large</html>", {"content-type": "text/html"})
    gateway.inject(lambda request: len(request.body) > limit, lambda _: page)


@pytest.mark.parametrize("limit", [MIB, 200_000])
def test_large_and_many_files_pass_a_gateways_limit(cluster, mount_of, limit):
    data = random.Random(0).randbytes(5 * MIB)
    files = {"large": data[: 3 * MIB], "larger": data} | {
        f"d/{number}": data[number : number + 60_000] for number in range(40)
    }
    with Proxy(cluster.url) as gateway:
        limit_bodies(gateway, limit)
        backend = backends.on_k2v(cluster, [gateway.url])
        mount = mount_of(backend)
        (mount / "d").mkdir()
        for path, content in files.items():
            (mount / path).write_bytes(content)
        mount.sh("sync .; cat larger >> large; sync .")
        assert backend.brain.files() == files | {"large": data[: 3 * MIB] + data}
        assert sum(len(request.body) > limit for request in gateway.requests) < 30


async def test_a_commit_passes_a_limit_that_is_below_a_chunk(cluster):
    data = random.Random(0).randbytes(3 * MIB)
    with Proxy(cluster.url) as gateway:
        limit_bodies(gateway, 1_000_000)
        name = f"b{secrets.token_hex(5)}"
        for ops in ([Write("f", Bytes(data))], [Append("f", Bytes(data[:50_000]))] * 35):
            store = backends.k2v_catalog(cluster, urls=[gateway.url]).open(name)
            for number, op in enumerate(ops):
                await store.commit([op], reason="", author="", key=f"{len(ops)} {number}")
        await store.create()
        await store.collect_garbage(0)
    found = await backends.k2v_catalog(cluster).open(name).read_bytes("f")
    assert found == data + data[:50_000] * 35


async def test_every_kind_of_batch_is_split_and_keeps_its_order(cluster):
    name, keys = f"b{secrets.token_hex(5)}", [f"{number:0200}" for number in range(60)]
    with Proxy(cluster.url) as gateway:
        limit_bodies(gateway, 2000)
        catalog = backends.k2v_catalog(cluster, urls=[gateway.url])
        client, queries = (
            catalog.client,
            [RangeQuery(name, start=k, single_item=True) for k in keys],
        )
        await client.insert_batch([Insert(name, key, None, key.encode() * 9) for key in keys])
        found = await client.read_batch(queries)
        assert [item.v for (item,) in found] == [[key.encode() * 9] for key in keys]
        assert await client.delete_batch(queries) == len(keys)

        store = catalog.open(name)
        for op in (Write("f", Bytes(b"1")), Delete("f"), Write("f", Bytes(b"2"))):
            await store.commit([op], reason="", author="")
        with pytest.raises(TooLarge, match="raise its limit"):
            await store.commit([Write("f", Bytes(bytes(3000)))], reason="", author="")
        assert await store.read_bytes("f") == b"2"


# The file holds the number of hours by which the clock is ahead.
CLOCK = """
import datetime, pathlib, time
import botocore.auth

real, file = time.time, pathlib.Path({!r})
time.time = lambda: real() + 3600 * int(file.read_text() or 0)
botocore.auth.get_current_datetime = lambda: datetime.datetime(*time.gmtime(time.time())[:6])
"""


def test_a_clock_that_is_behind_is_an_outage_with_a_name(cluster, mount_of, tmp_path):
    (hours := tmp_path / "hours").write_text("0")
    backend = backends.on_k2v(cluster)
    backend.env = backend.env | starting_with(CLOCK.format(str(hours)), tmp_path)
    backend.brain.put("old", b"1")
    mount = mount_of(backend)
    assert mount.run("fetch").returncode == 0
    hours.write_text("-48")
    mount.sh("echo 2 > new")
    wait_for(lambda: not mount.status()["connected"])
    mount.remount()
    assert "this machine's clock" in mount.run("status").stdout
    assert (mount.sh("cat old new").stdout, mount.status()["refused"]) == ("12\n", [])
    first = mount_of(backend, start=False)
    assert "this machine's clock" in complaint(*first.command(), env=mount.env)
    hours.write_text("0")
    wait_for(lambda: backend.brain.get("new") == b"2\n")

    hours.write_text("48")
    gc = "gc", backend.source, *backend.arguments
    assert "this machine's clock" in complaint(*gc, env=mount.env)
