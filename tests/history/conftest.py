import pytest

from tests.support import backends
from tests.support.own_server import TunedServer


@pytest.fixture
def local(tmp_path):
    return backends.on_disk(tmp_path / "home")


@pytest.fixture
def served(own_server):
    return backends.on_server(own_server)


@pytest.fixture(scope="session")
def forgetful_server(tmp_path_factory):
    with TunedServer(tmp_path_factory.mktemp("forgetful"), "--history", "0") as server:
        yield server


@pytest.fixture
def forgetful(forgetful_server):
    """A brain of which a mount knows only what it has seen itself."""
    return backends.on_server(forgetful_server)
