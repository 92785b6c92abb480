"""`--backends`: each test on its first back end, or the repeats on the others.

`first` and `rest` never overlap, and together they are `all`. The tests' own parameters count as
different tests, so `first` leaves out no case.

Each save to git starts several programs, so only the tests in `_ON_GIT` are repeated on it.
They are all in `rest`. `--backends=git` runs every test that can be repeated on git, on git alone.
"""

import itertools

import pytest

# Every name that a test's parameter has for a back end, those to run first in front.
_ORDER = [
    *("memory-serve", "on-ts", "ts"),
    *("brainfs-serve", "on-serve", "serve", "own_server"),
    *("local", "quirky", "plain-serve", "k2v-standin", "k2v_standin"),
    *("go", "on-go", "py", "on-py", "garage", "git"),
]
_PARAMETERS = {"backend", "server", "cluster", "kind", "unguarded"}
_GIT_PARAMETERS = ("backend", "host", "rig", "serverless")
_ON_GIT = (
    "tests/test_restored_links.py",
    "tests/stores/test_contract.py",
    *(f"tests/folder/test_{name}.py" for name in ("backups", "changes", "commands", "dangers")),
    "tests/folder/test_without_a_daemon.py",
    *(f"tests/mount/test_{name}.py" for name in ("files", "identity", "races", "saves", "search")),
    "tests/mount/test_watchers.py",
    # The rest of these two is slow, or keeps a repository in the brain, which git cannot hold.
    "tests/mount/test_links.py::test_they_reach_another_mount",
    "tests/mount/test_programs.py::test_program[",
)


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        choices=["first", "rest", "all", "git"],
        default="all",
        help="run each test on its first back end, on the others, on all (the default), or on git",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "each_backend: it is about the back ends, so `first` has all that are not optional",
    )
    config.addinivalue_line(
        "markers", "in_memory: it counts on the rig's store in memory, so not on git"
    )
    config.addinivalue_line("markers", "first_backend(name): the usual first one is slow at it")


def _split(item):
    """What makes `item` a test of its own, and the rank of its back ends."""
    test, ranks = [item.nodeid.partition("[")[0]], []
    spec, chosen = getattr(item, "callspec", None), item.get_closest_marker("first_backend")
    for name, value in spec.params.items() if spec else ():
        if name in _PARAMETERS and isinstance(value, str) and value in _ORDER:
            ranks.append(-1 if chosen and value in chosen.args else _ORDER.index(value))
        else:  # pytest hands every repeat the same object.
            test.append((name, id(value)))
    if item.get_closest_marker("each_backend"):
        test += [rank if rank < _ORDER.index("go") else 0 for rank in ranks]
    return tuple(test), sorted(ranks, reverse=True)


def _is_on_git(item):
    spec = getattr(item, "callspec", None)
    return spec is not None and "git" in map(spec.params.get, _GIT_PARAMETERS)


def _keep(config, items, kept):
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # A test that asks for more time starts early, so that no worker is left with it at the end.
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)
    if (wanted := config.getoption("--backends")) == "git":
        _keep(config, items, list(filter(_is_on_git, items)))
        return
    _keep(config, items, [i for i in items if not _is_on_git(i) or i.nodeid.startswith(_ON_GIT)])
    if wanted == "all":
        return
    best = {}
    for item in itertools.filterfalse(_is_on_git, items):
        test, ranks = _split(item)
        if test not in best or ranks < best[test][0]:
            best[test] = ranks, item
    first = {item for _, item in best.values()}
    _keep(config, items, [item for item in items if (item in first) == (wanted == "first")])
