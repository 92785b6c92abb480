import functools

import pytest
import trio

from tests.support import backends
from tests.support.folders import Attached, Rig
from tests.support.git_rig import hold_the_clock


def pytest_generate_tests(metafunc):
    if "rig" in metafunc.fixturenames and not metafunc.definition.get_closest_marker("in_memory"):
        metafunc.parametrize("rig", ["memory", "git"], indirect=True)


async def _at_once(call, *arguments, **_):
    await trio.lowlevel.checkpoint()
    return call(*arguments)


@pytest.fixture
def rig(request, tmp_path, monkeypatch):
    """For `autojump_clock`, which would run on while a thread works. So there are no threads."""
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    monkeypatch.setattr("brainfs.system.files.sync_filesystem", lambda descriptor: True)
    monkeypatch.setattr("trio.to_thread.run_sync", _at_once)
    if getattr(request, "param", None) == "git":
        monkeypatch.setattr(Rig, "is_on_git", True)
        hold_the_clock(request.getfixturevalue("autojump_clock"), monkeypatch)
    return Rig(tmp_path)


@pytest.fixture
def local(tmp_path):
    return backends.on_disk(tmp_path / "home")


@pytest.fixture(params=["local", "git"])
def serverless(request, tmp_path):
    return backends.on_git(tmp_path) if request.param == "git" else request.getfixturevalue("local")


@pytest.fixture
def attach(mount_of):
    """Attaches a backend to a new folder, and makes sure that its daemon is gone afterwards."""
    return functools.partial(mount_of, kind=Attached)
