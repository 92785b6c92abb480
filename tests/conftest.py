import itertools
import os
import subprocess

import pytest
from hypothesis import HealthCheck, Phase, settings

from brainfs.system import is_linux
from tests.support import backends
from tests.support.backends import K2V_KINDS
from tests.support.garage import Garage, have_garage
from tests.support.k2v_standin import K2vStandIn
from tests.support.mounts import ForkedMount
from tests.support.proxy import Proxy
from tests.support.quirky import QuirkyServer
from tests.support.servers import (
    KINDS,
    ROOT,
    GoServer,
    OwnServer,
    PlainServer,
    PyServer,
    Server,
)

pytest_plugins = ["tests.support.selection"]
# Without bytecode, each of the thousands of commands that the tests run would compile brainfs anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

_COMMON = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
# Shrinking a failure of a state machine takes minutes, so only the thorough profile does it.
_PHASES = [Phase.explicit, Phase.generate]
settings.register_profile("quick", derandomize=True, max_examples=40, phases=_PHASES, **_COMMON)
settings.register_profile("thorough", max_examples=600, phases=list(Phase), **_COMMON)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

_FIXTURES = {"memory-serve": "ts", "brainfs-serve": "own_server", "plain-serve": "plain_server"}
BACKENDS = [*_FIXTURES, "quirky", "local", *K2V_KINDS, *KINDS[2:], "git"]


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"The brain servers were: {', '.join(KINDS)}.")
    if have_garage():
        terminalreporter.write_line("K2V tests ran on real Garage and on the stand-in.")
    else:
        terminalreporter.write_line("K2V tests ran on the stand-in only: no garage is on PATH.")


@pytest.fixture(scope="session")
def ts(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("memory-serve")) as server:
        yield server


@pytest.fixture(scope="session")
def py(tmp_path_factory):
    with PyServer(tmp_path_factory.mktemp("memory-py")) as server:
        yield server


@pytest.fixture(scope="session")
def go(tmp_path_factory):
    with GoServer(tmp_path_factory.mktemp("memory-go")) as server:
        yield server


@pytest.fixture(scope="session")
def plain_server(tmp_path_factory):
    with PlainServer(tmp_path_factory.mktemp("plain-serve")) as server:
        yield server


@pytest.fixture
def server(ts):
    """A real brain server. The mount tests run on each kind."""
    return ts


def _code_of(commit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "brainfs"])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}


@pytest.fixture(scope="session")
def release(tmp_path_factory):
    """The variables with which Python imports the code of release e570ac8."""
    return _code_of("e570ac8", tmp_path_factory)


@pytest.fixture(scope="session")
def release_86d88bb(tmp_path_factory):
    """The same for release 86d88bb."""
    return _code_of("86d88bb", tmp_path_factory)


@pytest.fixture(scope="session")
def release_cfe0663(tmp_path_factory):
    """The same for release cfe0663."""
    return _code_of("cfe0663", tmp_path_factory)


@pytest.fixture(scope="session")
def quirky(tmp_path_factory):
    with QuirkyServer(tmp_path_factory.mktemp("quirky")) as server:
        yield server


@pytest.fixture(scope="session")
def own_server(tmp_path_factory):
    with OwnServer(tmp_path_factory.mktemp("brainfs-serve")) as server:
        yield server


@pytest.fixture(scope="session")
def k2v_standin():
    with K2vStandIn() as cluster:
        yield cluster


@pytest.fixture(scope="session")
def garage(tmp_path_factory):
    with Garage(tmp_path_factory.mktemp("garage")) as cluster:
        yield cluster


@pytest.fixture(params=K2V_KINDS)
def cluster(request):
    return request.getfixturevalue(request.param.replace("-", "_"))


@pytest.fixture(params=BACKENDS)
def backend(request, tmp_path):
    """A new, empty brain in each kind of place."""
    if request.param == "local":
        return backends.on_disk(tmp_path / "home")
    if request.param == "git":
        return backends.on_git(tmp_path)
    if request.param in K2V_KINDS:
        return backends.on_k2v(request.getfixturevalue(request.param.replace("-", "_")))
    return backends.on_server(request.getfixturevalue(_FIXTURES.get(request.param, request.param)))


@pytest.fixture
def use_fallbacks(monkeypatch):
    def switch(is_on=True):
        monkeypatch.setenv("BRAINFS_PORTABLE", "1" if is_on else "")
        is_linux.cache_clear()

    yield switch
    is_linux.cache_clear()


@pytest.fixture(params=["linux", "portable"])
def either_system(request, use_fallbacks):
    """Runs a test with Linux's own calls, and again with their fallbacks, in its children too."""
    use_fallbacks(request.param == "portable")
    return request.param


@pytest.fixture
def proxy(server):
    with Proxy(server.url) as proxy:
        yield proxy


@pytest.fixture
def proxied(server, proxy):
    """A new brain on the real server. Mounts go through the proxy, and `brain` goes direct."""
    return backends.on_server(server, proxy.url)


@pytest.fixture
def mount_of(tmp_path):
    """Mounts a backend, and makes sure that the mount is gone after the test."""
    made = []
    numbers = itertools.count()

    def mount(backend, *arguments, start=True, kind=ForkedMount):
        folder = tmp_path / f"m{next(numbers)}"
        made.append(kind(folder, backend.source, *backend.arguments, *arguments, env=backend.env))
        return made[-1].start() if start else made[-1]

    yield mount
    for one in made:
        one.close()
    for one in made:
        one.check_log()


@pytest.fixture
def brain(backend):
    return backend.brain


@pytest.fixture
def mount(backend, mount_of):
    return mount_of(backend)
