import pytest

from tests.support import backends


@pytest.fixture
def local(tmp_path):
    return backends.on_disk(tmp_path / "home")


@pytest.fixture
def served(own_server):
    return backends.on_server(own_server)
