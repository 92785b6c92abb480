"""After random changes here and elsewhere, each recorded moment equals the model's tree then."""

import os
import random

import pytest

from tests.support.history import log, past, seen
from tests.support.mounts import tree

PATHS = ["a.md", "b.md", "d/a.md", "d/log", "d/e/c", "d.md", "é x"]
SEEDS = int(os.environ.get("HISTORY_SEEDS", "1"))


class Here:
    """The mount, with the methods of a brain."""

    def __init__(self, mount):
        self.mount = mount

    def _file(self, path):
        (self.mount / path).parent.mkdir(parents=True, exist_ok=True)
        return self.mount / path

    def put(self, path, data):
        self._file(path).write_bytes(data)

    def append(self, path, data):
        with self._file(path).open("ab") as file:
            file.write(data)

    def delete(self, path):
        (self.mount / path).unlink()

    def rename(self, source, target):
        (self.mount / source).replace(self._file(target))


def change(chance, hand, model, used):
    """One change. Contents recur, and often have the size of the one before."""
    path, other = chance.sample(PATHS, 2)
    action = chance.choice(["put", "put", "append", "append", "rename", "delete"])
    line = b"line %03d\n" % chance.randrange(1000)
    if action == "put" or path not in model:
        model[path] = chance.choice([line, line, b"", chance.randbytes(70_000), *used[-2:]])
        hand.put(path, model[path])
    elif action == "append":
        model[path] += line
        hand.append(path, line)
    elif action == "rename" and other not in model:
        model[other] = model.pop(path)
        hand.rename(path, other)
    else:
        used.append(model.pop(path))
        hand.delete(path)


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize(
    "backend", ["memory-serve", "brainfs-serve", "local", "k2v-standin"], indirect=True
)
def test_each_recorded_moment_is_the_tree_of_that_moment(backend, mount_of, seed, request):
    chance, brain = random.Random(request.node.name), backend.brain
    model, used = {"a.md": b"found\n", "d/log": b"first\n"}, []
    for path, data in model.items():
        brain.put(path, data)
    mount = mount_of(backend)
    moments = {seen(mount, model): dict(model)}
    known = {version["version"] for version in log(mount)}  # `serve` tells of its own past.
    for step in range(40):
        before, origin = dict(model), chance.choice(["here", "elsewhere"])
        if step % 20 == 19:
            mount.unmount() if chance.random() < 0.5 else mount.kill()
            change(chance, brain, model, used)
            mount.start()
            origin = "elsewhere"
        else:
            change(chance, Here(mount) if origin == "here" else brain, model, used)
        mount.sync()
        moments[seen(mount, model)] = dict(model)
        new = [version for version in log(mount) if version["version"] not in known]
        known.update(version["version"] for version in new)
        assert {version["origin"] for version in new} == ({origin} if model != before else set())
        # Without an event that names both paths, a rename may be seen as two changes.
        assert len(new) <= len({path for path, _ in model.items() ^ before.items()})
        moments |= {version["time"]: dict(model) for version in new[:1]}
    assert len(known) > 25
    for time, expected in moments.items():
        assert tree(past(mount, time)) == expected, time
