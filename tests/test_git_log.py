"""`log` has the branch's order, whatever the commits' clocks say, and outlasts a forced push."""

import json
import shutil
import time

import pytest

from brainfs.text import when
from tests.support import backends
from tests.support.folders import Attached


@pytest.fixture
def git(tmp_path):
    return backends.on_git(tmp_path)


@pytest.fixture
def folder(git, mount_of):
    return mount_of(git, kind=Attached, start=False)


@pytest.fixture
def then():
    return int(time.time()) - 7200


def log(folder):
    """Oldest first, with times in whole seconds."""
    result = folder.run("log", "--json")
    assert result.returncode == 0, result.stderr
    changes = [*map(json.loads, reversed(result.stdout.splitlines()))]
    return [one | {"time": when.parse_when(one["time"]) // when.SECOND} for one in changes]


def told(changes, *keys):
    return [tuple(one[key] for key in keys) for one in changes]


def test_the_order_is_the_branchs(git, folder, then):
    commits = [("z", 0), ("a", 0), ("y", 0), ("z", 60), ("m", 30), ("a", 10), ("b", 90)]
    for number, (path, delay) in enumerate(commits):
        git.brain.put(path, b"%d" % number, author=f"n{number}", when=then + delay)
    folder.once()
    changes = log(folder)
    delays = [0, 0, 0, 60, 60, 60, 90]
    assert told(changes, "author", "time") == [(f"n{n}", then + d) for n, d in enumerate(delays)]
    numbers = [int(one["version"]) for one in changes]
    assert numbers == sorted(numbers)
    assert log(folder) == changes


def test_a_commit_follows_the_change_from_here_that_it_builds_on(git, folder):
    folder.put("ours", b"ours")
    folder.once()
    second = int(git.brain.git("log", "-1", "--format=%at"))
    git.brain.put("a", b"theirs", author="bob", when=second)
    folder.once()
    assert told(log(folder), "origin") == [("here",), ("elsewhere",)]


@pytest.mark.parametrize("is_running", [False, True])
def test_a_forced_push_is_nobodys_and_has_the_time_when_it_was_noticed(
    git, folder, then, is_running
):
    git.brain.commit(lambda: dict.fromkeys("abcdef", b"1\n"), author="ann", when=then)
    git.brain.commit(lambda: dict.fromkeys("ab", b"2\n"), author="bob", when=then + 60)
    git.brain.commit(lambda: {"a": b"3\n", "c": None, "new": b"3\n"}, author="cy", when=then + 120)
    folder.start() if is_running else folder.once()
    before, began = log(folder), int(time.time())
    git.brain.git("update-ref", "refs/heads/main", "main~")
    assert folder.run("sync", "--confirm-deletes").returncode == 0
    changes = log(folder)
    assert changes[: len(before)] == before
    since = changes[len(before) :]
    assert sorted(told(since, "action", "author")) == [
        (action, None) for action in ("create", "delete", "edit")
    ]
    assert all(one["time"] >= began for one in since)
    git.brain.put("a", b"4\n", author="eve")
    assert folder.run("sync").returncode == 0
    assert told(log(folder)[len(changes) :], "action", "author") == [("edit", "eve")]


def test_the_next_commit_gets_no_blame_for_a_forced_push(git, folder, then):
    git.brain.put("a", b"one\n", author="ann", when=then)
    git.brain.append("a", b"dropped\n", author="bob", when=then + 60)
    folder.once()
    log(folder)
    git.brain.git("update-ref", "refs/heads/main", "main~")
    git.brain.append("a", b"two\n", author="eve", when=then + 120)
    folder.once("--confirm-deletes")
    assert told(log(folder), "author", "size") == [("ann", 4), ("bob", 12), (None, 4), ("eve", 8)]
    diff = folder.run("diff", "--by", "eve").stdout
    assert "+two" in diff and "dropped" not in diff


def test_a_copy_that_is_made_again_repeats_nothing(git, folder, then):
    for number in range(3):
        git.brain.put("a", b"%d\n" % number, when=then + number)
    folder.once()
    before = log(folder)
    shutil.rmtree(folder.state / "git")
    git.brain.put("a", b"last\n", author="eve", when=then + 60)
    folder.once()
    changes = log(folder)
    assert changes[:3] == before and told(changes[3:], "author", "time") == [("eve", then + 60)]
