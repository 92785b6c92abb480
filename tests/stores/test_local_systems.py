"""A local brain on a system that lacks something, or fails for a while."""

import os
import sqlite3

import pytest

from brainfs.stores.base import Bytes
from brainfs.stores.errors import ServerFault
from brainfs.stores.local import LocalStore
from brainfs.stores.ops import Append
from tests.stores.test_local import commit


@pytest.fixture
async def store(tmp_path):
    await (store := LocalStore(tmp_path, "b")).create()
    return store


async def test_it_reads_on_a_python_that_cannot_read_without_waiting(store, monkeypatch):
    monkeypatch.delattr(os, "RWF_NOWAIT", raising=False)
    await commit(store, Append("f", Bytes(b"1")), Append("empty", Bytes(b"")))
    assert [await store.read_bytes(path) for path in ("f", "empty")] == [b"1", b""]


async def test_a_passing_fault_of_sqlite_loses_no_key(store, monkeypatch):
    def fail(*_, **__):
        raise sqlite3.OperationalError("database is locked")

    await commit(store, Append("f", Bytes(b"1")), key="k")
    await store.aclose()
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", fail)
        with pytest.raises(ServerFault, match="locked"):
            await commit(store, Append("f", Bytes(b"1")), key="k")
    await commit(store, Append("f", Bytes(b"1")), key="k")
    assert await store.read_bytes("f") == b"1"
