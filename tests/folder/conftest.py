import functools

import pytest
import trio

from tests.support.folders import Attached, Rig


async def _at_once(call, *arguments, **_):
    await trio.lowlevel.checkpoint()
    return call(*arguments)


@pytest.fixture
def rig(tmp_path, monkeypatch):
    """For `autojump_clock`, which would run on while a thread works. So there are no threads."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    monkeypatch.setattr("brainfs.system.files.sync_filesystem", lambda descriptor: True)
    monkeypatch.setattr("trio.to_thread.run_sync", _at_once)
    return Rig(tmp_path)


@pytest.fixture
def attach(mount_of):
    """Attaches a backend to a new folder, and makes sure that its daemon is gone afterwards."""
    return functools.partial(mount_of, kind=Attached)
