"""A remote that is mistyped, missing, closed, renamed or unusual, and a git that is too old."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from brainfs.cli.shared import is_folder
from tests.support import backends
from tests.support.folders import Attached
from tests.support.git_hosts import PLAIN_GIT, HttpHost
from tests.support.mounts import sh
from tests.support.servers import wait_for


@pytest.fixture
def host(tmp_path):
    backend = backends.on_git(tmp_path)
    backend.env = dict(PLAIN_GIT)
    return backend


@pytest.fixture
def folder(host, mount_of):
    folder = mount_of(host, kind=Attached, start=False)
    folder.path.mkdir(parents=True)
    return folder


def attach(folder, *arguments, code=0):
    """With the state folder that brainfs chooses."""
    result = folder.brainfs("attach", folder.source, folder.path, "--once", *arguments)
    assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def states(folder):
    return [*Path(folder.env["XDG_STATE_HOME"]).glob("brainfs/*/lock")]


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_no_command_line_has_the_password(host, folder):
    """The host looks at each process while it answers, so git's own are among them."""
    password, lines = os.urandom(8).hex(), set()

    class Watching(HttpHost):
        def answer(self, request):
            for file in Path("/proc").glob("[0-9]*/cmdline"):
                with contextlib.suppress(OSError):
                    if self.url.rpartition("/")[2] in (line := file.read_text(errors="replace")):
                        lines.add(line)
            return super().answer(request)

    folder.put("a.md", b"a\n")
    with Watching(host.brain.folder.parent, f"ann:{password}") as server:
        folder.source = f"git+{server.url}/{host.brain.folder.name}"
        folder.source = folder.source.replace("//", f"//ann:{password}@")
        command = [sys.executable, "-m", "brainfs", *map(str, folder.command())]
        subprocess.run(command, env=folder.env, check=True)
        folder.follow(folder.status()["pid"])
        folder.detach()
    assert host.brain.paths() == ["a.md"] and not [line for line in lines if password in line]
    assert all(any(word in line for line in lines) for word in ("attach", "remote-http"))


@pytest.mark.parametrize("arguments", [(), ("--branch", "main", "--subdir", "web")])
def test_status_has_the_address_once(host, mount_of, arguments):
    assert mount_of(host, *arguments).run("status").stdout.count(host.brain.url) == 1


def edited_on_both_sides(host, folder, run, *arguments):
    notes = {"ours.md": b"1\n", "theirs.md": b"1\n", "gone.md": b"1\n"}
    host.brain.commit(lambda: notes)
    run(folder, *arguments)
    folder.put("ours.md", b"2\n")
    host.brain.commit(lambda: {"theirs.md": b"2\n", "gone.md": None})
    return {"ours.md": b"2\n", "theirs.md": b"2\n"}


@pytest.mark.parametrize("run", [attach, Attached.once], ids=["usual state", "--state-dir"])
@pytest.mark.parametrize("first", [(), ("--branch", "main")], ids=["default", "named"])
def test_a_renamed_branch_is_the_same_brain(host, folder, run, first):
    merged = edited_on_both_sides(host, folder, run, *first)
    host.brain.git("branch", "-m", "main", "trunk")
    run(folder, *first, code=1)
    run(folder, "--branch", "mistyped", code=1)
    run(folder, "--branch", "trunk")
    assert folder.files() == host.brain.files("trunk") == merged
    assert len([*folder.path.parent.parent.glob("**/copy.git")]) == 1


def test_naming_the_default_branch_changes_nothing(host, folder):
    merged = edited_on_both_sides(host, folder, attach)
    attach(folder, "--branch", "main")
    assert folder.files() == host.brain.files() == merged and len(states(folder)) == 1


@pytest.mark.parametrize("is_related", [True, False], ids=["the first stays", "unrelated"])
def test_another_branch_is_another_brain(host, folder, is_related):
    edited_on_both_sides(host, folder, attach)
    if is_related:
        host.brain.git("branch", "other", "main")
    else:
        host.brain.put("x.md", b"x\n", branch="other")
        host.brain.git("update-ref", "-d", "refs/heads/main")
    attach(folder, "--branch", "other")
    assert "gone.md" in folder.files() and len(states(folder)) == 2


def test_a_protected_branch_stays_connected(host, mount_of):
    hook = host.brain.folder / "hooks/pre-receive"
    script(hook, "echo >>tries; echo GH006: Protected branch update failed; exit 1")
    mount, tries = mount_of(host), host.brain.folder / "tries"
    (mount / "a.md").write_bytes(b"a\n")
    wait_for(lambda: tries.exists() and tries.stat().st_size >= 3)
    host.brain.put("theirs.md", b"theirs\n")
    wait_for((mount / "theirs.md").exists)
    status = mount.status()
    assert status["connected"] and "branch is protected" in status["last_error"]
    assert "branch is protected" in mount.run("sync").stderr
    hook.unlink()
    wait_for(lambda: host.brain.get("a.md"))
    log = Path(status["log"]).read_text()
    assert log.count("branch is protected") == 1 and "is back" not in log


def test_a_repository_that_is_missing_at_a_later_start_is_offline(host, folder):
    folder.once()
    away = host.brain.folder.rename(host.brain.folder.with_name("away"))
    folder.expected_warnings.append("no such repository")
    assert "offline" in folder.start().started.stdout
    folder.put("a.md", b"a\n")
    away.rename(host.brain.folder)
    wait_for(lambda: host.brain.get("a.md"))


@pytest.mark.parametrize(("version", "code"), [("2.31.8", 1), ("2.4.0", 1), ("2.32.0", 0)])
def test_a_git_that_is_too_old_is_named(folder, tmp_path, version, code):
    text = (
        f'[ "$1" != version ] || exec echo git version {version}; exec {shutil.which("git")} "$@"'
    )
    folder.env["PATH"] = f"{script(tmp_path / 'bin/git', text).parent}:{os.environ['PATH']}"
    assert ("too old; install git 2.32 or later" in attach(folder, code=code)) == bool(code)


def with_sha256(host):
    shutil.rmtree(host.brain.folder)
    host.brain.git("init", "--bare", "--initial-branch=main", "--object-format=sha256")


@pytest.mark.parametrize("branch", [None, "main", "new"])
def test_sha256(host, folder, branch):
    with_sha256(host)
    host.brain.put("a.md", b"a\n")
    folder.put("b.md", b"b\n")
    attach(folder, *(["--branch", branch, "--create"] if branch else []))
    assert folder.files() == host.brain.files(branch or "main")
    assert ("a.md" in folder.files()) == (branch != "new")


def test_an_empty_sha256_repository_needs_a_first_commit(host, folder):
    with_sha256(host)
    folder.put("b.md", b"b\n")
    assert "push a first commit" in attach(folder, "--branch", "main", code=1)
    host.brain.put("a.md", b"a\n")
    attach(folder, "--branch", "main")
    assert folder.files() == host.brain.files() == {"a.md": b"a\n", "b.md": b"b\n"}


def test_a_mistyped_address_leaves_no_state_folder(host, folder):
    host.brain.put("a.md", b"a\n")
    attach(folder, "--branch", "mistyped", code=1)
    folder.source += "x"
    assert "no such repository" in attach(folder, code=1) and not states(folder)
    folder.state.mkdir()
    (folder.state / "mine").touch()
    folder.once(code=1)
    assert (folder.state / "mine").exists()


@pytest.mark.parametrize(
    "address",
    [
        "http:/ann:hunter2@127.0.0.1/r.git",
        "git+https:/ann:hunter2@127.0.0.1/r",
        "https//ann:hunter2@127.0.0.1/r.git",
        "https:///ann:hunter2@127.0.0.1/r.git",
        "https:ann:hunter2@127.0.0.1",
        "ann:hunter2@127.0.0.1/r.git",
        "git@127.0.0.1/me/r.git",
        "k2v:/bucket/brain",
    ],
)
def test_a_mistyped_url_is_no_folder(folder, tmp_path, monkeypatch, address):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    folder.source = address
    for said in (attach(folder, "--create", code=1), folder.brainfs("doctor", address).stdout):
        assert "mistyped" in said and "hunter2" not in said
    assert not [*here.iterdir()]


@pytest.mark.parametrize("name", ["./http:/a", "ann@work/notes", "notes/a:b", "team:ann@work"])
def test_other_odd_names_are_brains(name):
    assert is_folder(name) == ("/" in name)


def test_status_follows_no_events_of_a_branch_that_has_gone(host, mount_of):
    host.brain.put("a.md", b"a\n")
    mount = mount_of(host)
    mount.expected_warnings.append("has no branch")
    host.brain.git("branch", "-m", "main", "trunk")
    wait_for(lambda: "offline: " in mount.run("status").stdout)
    assert "following events" not in mount.run("status").stdout


def test_a_commit_of_no_file_says_what_it_has(host, folder):
    folder.put("a", b"a\n")
    folder.once()
    sh("ln -s a link; chmod +x a; mkdir empty", folder.path)
    folder.once()
    subjects = host.brain.git("log", "--format=%s").decode().splitlines()
    assert {*subjects[:-1]} == {"[brainfs] Change links, executable bits or empty folders"}
    assert subjects[-1] == "[brainfs: write] a"
