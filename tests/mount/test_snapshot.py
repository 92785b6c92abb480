"""What a mount has fetched is dropped only if its index is damaged."""

import contextlib
import sqlite3

import pytest

from tests.support import backends
from tests.support.mounts import complaint
from tests.support.proxy import Proxy
from tests.support.web import HANG_UP


@pytest.fixture
def fetched(own_server, mount_of):
    with Proxy(own_server.url) as proxy:
        backend = backends.on_server(own_server, proxy.url)
        backend.brain.put("f", b"1")
        mount = mount_of(backend)
        assert mount.run("fetch").returncode == 0
        mount.unmount()
        yield mount, proxy


def test_a_locked_index_is_named_and_nothing_is_dropped(fetched):
    mount, proxy = fetched
    with contextlib.closing(sqlite3.connect(mount.state / "cache-1.db")) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        assert "cache-1.db: database is locked" in complaint(*mount.command(), env=mount.env)
    mount.expected_warnings.append("database is locked")
    proxy.inject(lambda _: True, lambda _: HANG_UP)
    assert (mount.start() / "f").read_bytes() == b"1"


def test_a_damaged_index_is_made_anew(fetched):
    mount, _ = fetched
    (mount.state / "cache-1.db").write_bytes(b"nonsense" * 1000)
    assert (mount.start() / "f").read_bytes() == b"1"
