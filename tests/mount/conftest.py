import pytest

from tests.support.servers import KINDS


@pytest.fixture(params=[f"on-{kind}" for kind in KINDS])
def server(request):
    kind = request.param.removeprefix("on-")
    return request.getfixturevalue("own_server" if kind == "serve" else kind)


@pytest.fixture
def remote(proxied):
    """The brain behind `via`, reached directly."""
    return proxied.brain


@pytest.fixture
def via(proxied, mount_of):
    """Mounts the real server through the fault proxy, after writing `files` to it."""

    def mount(*arguments, **files):
        for path, data in files.items():
            proxied.brain.put(path, data)
        return mount_of(proxied, *arguments)

    return mount
