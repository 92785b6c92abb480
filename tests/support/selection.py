"""`--backends`: each test on its first back end, or the repeats on the others.

`first` and `rest` never overlap, and together they are `all`. The tests' own parameters count as
different tests, so `first` leaves out no case.
"""

import pytest

# Every name that a test's parameter has for a back end, those to run first in front.
_ORDER = [
    *("memory-serve", "on-ts", "ts"),
    *("brainfs-serve", "on-serve", "serve", "own_server"),
    *("local", "quirky", "plain-serve", "k2v-standin", "k2v_standin"),
    *("go", "on-go", "py", "on-py", "garage"),
]
_PARAMETERS = {"backend", "server", "cluster", "kind", "unguarded"}


def pytest_addoption(parser):
    parser.addoption(
        "--backends",
        choices=["first", "rest", "all"],
        default="all",
        help="run each test on its first back end, on the others, or on all (the default)",
    )


def pytest_configure(config):
    config.addinivalue_line(
        "markers",
        "each_backend: it is about the back ends, so `first` has all that are not optional",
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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    # A test that asks for more time starts early, so that no worker is left with it at the end.
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)
    if (wanted := config.getoption("--backends")) == "all":
        return
    best = {}
    for item in items:
        test, ranks = _split(item)
        if test not in best or ranks < best[test][0]:
            best[test] = ranks, item
    first = {item for _, item in best.values()}
    kept = [item for item in items if (item in first) == (wanted == "first")]
    config.hook.pytest_deselected(items=list(set(items) - set(kept)))
    items[:] = kept
