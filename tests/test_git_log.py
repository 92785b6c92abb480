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


@pytest.mark.parametrize("has_looked", [False, True])
@pytest.mark.parametrize("delay", [30, 120], ids=["made before the lost one", "made after it"])
def test_the_next_commit_gets_no_blame_for_a_forced_push(git, folder, then, has_looked, delay):
    git.brain.commit(lambda: dict.fromkeys(["a", "gone"], b"one\n"), author="ann", when=then)
    folder.once()
    lost = {"a": b"one\ndropped\n", "new": b"dropped\n", "gone": None}
    git.brain.commit(lambda: lost, author="bob", when=then + 60)
    folder.once()
    if has_looked:
        log(folder)
    git.brain.git("update-ref", "refs/heads/main", "main~")
    later = {"a": b"one\ntwo\n", "new": b"two\n", "gone": b"one\ntwo\n"}
    git.brain.commit(lambda: later, author="eve", when=then + delay)
    folder.once("--confirm-deletes")
    changes = log(folder)
    own = told([one for one in changes if one["path"].endswith("a")], "author", "size")
    assert own == [("ann", 4), ("bob", 12), (None, 4), ("eve", 8)]
    assert log(folder) == changes
    assert folder.run("restore", "--by", "eve", "--since", "1d").returncode == 0
    assert folder.files() == dict.fromkeys(["a", "gone"], b"one\n")


@pytest.mark.parametrize("days", [5, 300], ids=["recent", "before history"])
@pytest.mark.parametrize("has_looked", [False, True])
def test_an_earlier_commit_gets_no_blame_for_a_forced_push(git, folder, then, has_looked, days):
    git.brain.put("a", b"a1\n", author="ann", when=then - days * 86400)
    git.brain.append("a", b"a2\n", author="ann", when=then - days * 86400 + 60)
    git.brain.append("a", b"bob\n", author="bob", when=then)
    folder.once()
    if has_looked:
        log(folder)
    began = int(time.time())
    git.brain.git("update-ref", "refs/heads/main", "main~")
    folder.once("--confirm-deletes")
    changes = log(folder)
    early = [("ann", 3), ("ann", 6)] if days < 30 else []
    assert told(changes, "author", "size") == [*early, ("bob", 10), (None, 6)]
    assert changes[-2]["time"] == then and changes[-1]["time"] >= began
    folder.run("restore", "--by", "ann", "--since", "1d")
    git.brain.append("a", b"eve\n", author="eve")
    folder.once()
    assert folder.files() == {"a": b"a1\na2\neve\n"}
    *before, last = log(folder)
    assert before == changes and told([last], "action", "author") == [("append", "eve")]


def test_a_forced_push_to_long_before_the_cut_is_nobodys(git, folder, then):
    for days in (300, 250, 200, 150, 0):
        git.brain.put("a", b"%d\n" % days, author="ann", when=then - days * 86400)
    folder.once()
    git.brain.git("update-ref", "refs/heads/main", "main~4")
    folder.once("--confirm-deletes")
    assert told(log(folder)[-2:], "author", "size") == [("ann", 2), (None, 4)]


@pytest.mark.parametrize("has_looked", [False, True])
def test_a_rebase_that_changes_no_file_takes_nothing_back(git, folder, then, has_looked):
    def work():
        git.brain.put("a", b"1\n", author="ann", when=then + 60)
        git.brain.append("a", b"2\n", author="bob", when=then + 120)

    git.brain.put("first", b"1\n", author="cy", when=then)
    work()
    folder.once()
    if has_looked:
        log(folder)
    git.brain.git("update-ref", "refs/heads/main", "main~2")
    git.brain.put("other", b"1\n", author="eve", when=then + 30)
    work()
    folder.once()
    assert told(log(folder), "author") == [("cy",), ("eve",), ("ann",), ("bob",)]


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
