"""The copy of a brain in git holds only the period of `-o history`, and stays sound."""

import functools
import http.server
import os
import re
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from tests.support import backends, forked
from tests.support.folders import Attached
from tests.support.git_hosts import PLAIN_GIT, git
from tests.support.servers import wait_for

DAY, NOW = 86400, int(time.time())


@pytest.fixture
def host(tmp_path):
    """It has been written to every 25 days for 300. Each version of `noise` is 20 kB of its own."""
    backend = backends.on_git(tmp_path)
    backend.env = dict(PLAIN_GIT)
    first = {"old.md": b"old\n", "plan.md": b"one\n", "gone.md": b"gone\n"}
    backend.brain.commit(lambda: first, author="ann", when=NOW - 320 * DAY)
    backend.brain.commit(lambda: {"gone.md": None}, when=NOW - 310 * DAY)
    edit(backend.brain, range(300, 49, -25))
    backend.brain.append("plan.md", b"two\n", author="scout", when=NOW - 20 * DAY)
    backend.brain.append("plan.md", b"three\n", author="ann", when=NOW - DAY)
    return backend


def edit(brain, ages):
    for age in ages:
        brain.put("noise", os.urandom(20_000), when=NOW - age * DAY)


@pytest.fixture
def folder_of(host, mount_of):
    def make(*arguments):
        folder = mount_of(host, *arguments, kind=Attached, start=False)
        folder.path.mkdir(parents=True)
        folder.once()
        return folder

    return make


def copy_of(folder):
    [copy] = folder.state.glob("git/*/copy.git")
    return copy


def commits(folder):
    """How many the copy has, reachable or not. It must be whole."""
    git(copy_of(folder), "fsck")
    listing = git(copy_of(folder), "cat-file", "--batch-all-objects", "--batch-check").stdout
    return listing.count(b" commit ")


def versions(folder):
    with closing(sqlite3.connect(*copy_of(folder).parent.glob("index-*.db"))) as index:
        return [path for (path,) in index.execute("SELECT path FROM versions ORDER BY path")]


def said(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def is_in_step(folder, host):
    folder.put("new.md", os.urandom(8).hex().encode())
    folder.once()
    return folder.files() == host.brain.files()


def test_only_the_period_stays_and_history_has_its_authors(host, folder_of):
    folder = folder_of()
    assert commits(folder) == 3 and versions(folder) == ["noise", "old.md", *["plan.md"] * 3]
    assert sum(file.stat().st_size for file in copy_of(folder).glob("objects/*/*")) < 30_000
    for file in folder.state.glob("history.db*"):  # What follows has to come from the copy.
        file.unlink()
    folder.once()
    assert abs((folder / "old.md").stat().st_mtime - (NOW - 320 * DAY)) < 1
    assert re.findall(r"\((\w+): ", said(folder.run("log", "--since", "25d"))) == ["ann", "scout"]
    blame = said(folder.brainfs("blame", folder / "plan.md")).splitlines()
    assert ["scout" in line for line in blame] == [False, True, False]
    assert "\n+two\n" in said(folder.run("diff", "--by", "scout", "--since", "25d"))
    said(folder.run("restore", "--by", "scout", "--since", "25d"))
    assert host.brain.get("plan.md") == b"one\nthree\n"
    assert int(host.brain.git("rev-list", "--count", "main")) == 16


@pytest.mark.parametrize(("days", "kept"), [(0, 2), (110, 6), (315, 15)])
def test_the_option_sets_the_period(host, folder_of, days, kept):
    folder = folder_of("-o", f"history={days}")
    assert commits(folder) == kept and is_in_step(folder, host)


def test_it_does_not_grow_as_time_passes(host, folder_of):
    host.brain.git("update-ref", "refs/heads/main", "main~12")
    folder, sizes = folder_of(), set()
    for start in (290, 200, 110):
        edit(host.brain, range(start, start - 90, -10))
        assert "gone back" not in folder.once().stderr
        sizes.add((commits(folder), len(versions(folder))))
    assert sizes == {(5, 7)} and is_in_step(folder, host)


@pytest.mark.parametrize("lost", [1, 2, 6], ids=["within", "at the cut", "before the cut"])
def test_a_forced_push_is_noticed(host, folder_of, lost):
    folder = folder_of()
    folder.expected_warnings.append("gone back")
    ours = folder.files()
    host.brain.git("update-ref", "refs/heads/main", f"main~{lost}")
    host.brain.git("gc", "--prune=now")
    host.brain.put("theirs.md", b"theirs\n")
    assert "gone back" in folder.once(code=1).stderr
    assert ours.items() <= folder.files().items()
    folder.once("--undo-deletes")
    assert folder.files() == host.brain.files() == ours | {"theirs.md": b"theirs\n"}
    assert commits(folder) <= 4


def test_a_merge_from_before_the_cut_brings_nothing_back(host, folder_of):
    folder = folder_of()
    git(folder.path.parent, "clone", host.brain.url, clone := folder.path.parent / "clone")
    git(clone, "checkout", "-b", "side", "main~8")
    (clone / "side.md").write_bytes(b"side\n")
    for words in ("add .", "commit -m side", "checkout main", "merge side", "push"):
        git(clone, *words.split())
    assert is_in_step(folder, host) and "side.md" in folder.files()
    assert versions(folder) == ["new.md", "noise", "old.md", *["plan.md"] * 3, "side.md"]


def test_a_push_that_landed_unheard_is_found_long_after(host, folder_of):
    """With no history kept, the commit is as far beyond the period as after a year offline."""
    folder, brain = folder_of("-o", "history=0"), host.brain
    folder.expected_warnings.append("memory.git")
    (hook := brain.folder / "hooks/reference-transaction").parent.mkdir(exist_ok=True)
    away = brain.folder.with_name("away")
    hook.write_text(
        '#!/bin/sh\n[ "$1" = committed ] || exit 0\n'
        f"rm \"$0\"; mv '{brain.folder}' '{away}'; kill -9 $PPID\n"
    )
    edit(brain, [0])
    folder.once()
    hook.chmod(0o755)
    index = sqlite3.connect(*copy_of(folder).parent.glob("index-*.db"))
    folder.sh("echo four >>plan.md")
    folder.once(code=1)
    away.rename(brain.folder)
    brain.append("plan.md", b"five\n", when=NOW + 600)
    with closing(index), index:  # A cut is due.
        index.execute("UPDATE commits SET mtime = 1 WHERE mtime = (SELECT min(mtime) FROM commits)")
    folder.once("--read-only", code=1)  # It fetches, and leaves the question open.
    assert commits(folder) > 2
    folder.once()
    assert commits(folder) == 2
    folder.once()
    assert brain.get("plan.md") == folder.files()["plan.md"] == b"one\ntwo\nthree\nfour\nfive\n"


@pytest.mark.parametrize("service", ["upload-pack", "receive-pack"])
def test_a_host_that_refuses_shallow_copies_gets_a_whole_one(host, folder_of, tmp_path, service):
    """Its ssh runs git's command on this machine, and objects as long as the copy is shallow."""
    (ssh := tmp_path / "ssh").write_text(
        f"""#!/bin/sh
        for last; do :; done
        if [ -e {tmp_path}/m0/*/git/*/copy.git/shallow ] && [ "${{last%% *}}" = git-{service} ] &&
            ps -o args= -p $PPID | grep -qv ls-remote
        then echo 'fatal: Server does not support shallow clients' >&2; exit 1; fi
        exec ${{last%% *}} "{host.brain.folder}"
        """
    )
    ssh.chmod(0o755)
    host.source, host.env["GIT_SSH_COMMAND"] = "git+ssh://git@localhost/memory.git", ssh
    folder = folder_of()
    folder.expected_warnings.append("keeps every commit")
    assert commits(folder) == 3
    host.brain.put("theirs.md", b"theirs\n")
    assert is_in_step(folder, host) and commits(folder) >= 17


def test_a_lost_index_is_made_again_from_every_commit(host, folder_of):
    folder = folder_of()
    times = {path: (folder / path).stat().st_mtime_ns for path in folder.files()}
    for file in copy_of(folder).parent.glob("index-*"):
        file.unlink()
    folder.once()
    assert {path: (folder / path).stat().st_mtime_ns for path in folder.files()} == times
    assert versions(folder) == ["noise", "old.md", *["plan.md"] * 3]


def test_a_running_mount_cuts_its_copy(host, mount_of):
    mount = mount_of(host, start=False)
    code = (
        "import brainfs.daemon.trimming as t; t._PERIOD = 0.1; from brainfs.cli import main; main()"
    )
    said(forked.python(code, *mount.command(), env=mount.env))
    mount.follow(mount.status()["pid"])
    wait_for(lambda: len(versions(mount)) == 5)
    (mount / "plan.md").write_bytes((mount / "old.md").read_bytes())
    mount.sync()
    assert host.brain.get("plan.md") == b"old\n" and commits(mount) == 4


def test_a_host_of_plain_files_is_followed(host, folder_of, tmp_path):
    """Git's dumb protocol knows nothing of shallow copies."""
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=host.brain.folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            host.source = f"git+http://127.0.0.1:{server.server_port}/"
            host.brain.git("update-server-info")
            folder = folder_of("--read-only")
            assert commits(folder) == 3
            host.brain.put("theirs.md", b"theirs\n")
            host.brain.git("update-server-info")
            folder.once()
            assert folder.files() == host.brain.files() and commits(folder) == 4
        finally:
            server.shutdown()
