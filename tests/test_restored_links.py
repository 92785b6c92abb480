"""Links, executable bits and empty folders after a forced push, or a server's restore."""

import contextlib
import json
import os
import shutil
import subprocess

import pytest

from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import ForkedMount, sh
from tests.support.servers import SERVERS, wait_for

START = "for n in a.md b.md run old; do echo $n >$n; done; chmod +x old; ln -s a.md moved"
OLD = {"a.md": "-", "b.md": "-", "run": "-", "old": "x", "moved": "a.md"}
WORK = "ln -s a.md link; ln -sfn b.md moved; chmod +x run; chmod -x old; mkdir -p d/empty"
NEW = OLD | {"link": "a.md", "moved": "b.md", "run": "x", "old": "-", "d": "/", "d/empty": "/"}


class Host:
    """A brain that can be taken back to where it was at `back_up`."""

    def __init__(self, backend, folder, server=None):
        self.backend, self._folder, self._server = backend, folder, server

    def back_up(self):
        subprocess.run(["cp", "-a", self._folder, f"{self._folder}.bak"], check=True)

    def go_back(self):
        if isinstance(brain := self.backend.brain, backends.GitBrain):
            brain.git("fetch", f"{self._folder}.bak", "+main:main")
            return
        if self._server:
            self._server.stop()
        shutil.rmtree(self._folder)
        shutil.copytree(f"{self._folder}.bak", self._folder, symlinks=True)
        if self._server:
            self._server.start()


@pytest.fixture(params=["serve", "git"])
def host(request, tmp_path):
    if request.param == "git":
        backend = backends.on_git(tmp_path)
        yield Host(backend, backend.brain.folder)
    elif request.param == "local":
        yield Host(backend := backends.on_disk(tmp_path / "home"), backend.brain.folder)
    else:
        with SERVERS[request.param](tmp_path / "server") as server:
            yield Host(backends.on_server(server), server.root, server)


def shape(top):
    """For each path: a link's target, `/`, or whether it is executable."""
    found = {}
    for path in top.rglob("*"):
        name = str(path.relative_to(top))
        if name.startswith(".brainfs"):
            continue
        with contextlib.suppress(OSError):
            if path.is_symlink():
                found[name] = os.readlink(path)
            else:
                found[name] = "/" if path.is_dir() else "x" if path.stat().st_mode & 0o100 else "-"
    return {
        name.partition(".conflict-")[0] + "!" * (".conflict-" in name): found[name]
        for name in found
    }


@pytest.fixture
def stored(host, mount_of):
    """What a new machine gets."""

    def look():
        folder = mount_of(host.backend, start=False, kind=Attached)
        folder.once()
        return shape(folder.path)

    return look


def lose(host, mount_of, work, *options, start=START):
    """A folder, without a daemon, whose `work` the brain has lost."""
    folder = mount_of(host.backend, *options, start=False, kind=Attached)
    folder.path.mkdir(parents=True, exist_ok=True)
    sh(start, folder.path)
    folder.once()
    host.back_up()
    sh(work, folder.path)
    folder.once()
    host.go_back()
    return folder


@pytest.mark.parametrize("kind", [Attached, ForkedMount], ids=["folder", "mount"])
@pytest.mark.parametrize("answer", ["undo", "confirm"])
def test_they_are_kept_until_somebody_decides(host, mount_of, stored, kind, answer):
    client = mount_of(host.backend, kind=kind)
    client.sh(START)
    client.sync()
    host.back_up()
    client.sh(WORK)
    client.sync()
    host.go_back()
    wait_for(lambda: "'d/empty', 'link', 'moved' and 2 more" in client.run("sync").stderr)
    assert shape(client.path) == (NEW if kind is Attached else OLD)
    client.close()
    again = client.once(code=1) if kind is Attached else client.start().run("sync")
    assert "'d/empty', 'link', 'moved' and 2 more" in again.stderr
    assert ("forced push" in again.stderr) == isinstance(host.backend.brain, backends.GitBrain)
    assert client.run("sync", f"--{answer}-deletes").returncode == 0
    assert shape(client.path) == stored() == (NEW if answer == "undo" else OLD)
    assert "gone back" not in client.run("sync").stderr


@pytest.mark.parametrize(
    ("start", "work", "path"),
    [
        ("echo >a", "ln -s a link", "link"),
        ("echo >a", "chmod +x a", "a"),
        ("echo >a; chmod +x a", "chmod -x a", "a"),
    ],
)
def test_a_single_one_is_noticed(host, mount_of, stored, start, work, path):
    folder = lose(host, mount_of, work, start=start)
    newer = shape(folder.path)
    assert f"lacks newer work in {path!r}. " in folder.once(code=1).stderr
    folder.once("--undo-deletes")
    assert shape(folder.path) == stored() == newer


def test_sending_again_keeps_what_came_since_and_deletes_nothing(host, mount_of, stored):
    folder = lose(host, mount_of, f"{WORK}; echo >new; chmod +x new; rm b.md; ln -s run b.md")
    other = mount_of(host.backend, start=False, kind=Attached)
    other.once()
    sh("ln -s run link; ln -s run theirs; chmod +x a.md", other.path)
    other.once()
    folder.once("--undo-deletes")
    both = NEW | {"link": "run", "link!": "a.md", "theirs": "run", "a.md": "x", "b!": "run"}
    assert shape(folder.path) == stored() == both | {"new": "x"}


def test_one_answer_ends_the_halt_everywhere(host, mount_of):
    one, two = (mount_of(host.backend, "--subdir", "part", kind=Attached) for _ in range(2))
    one.sh(START)
    one.sync()
    host.back_up()
    one.sh(WORK)
    one.sync()
    two.sync()
    host.go_back()
    wait_for(lambda: one.status()["halted"] and two.status()["halted"])
    assert one.run("sync", "--undo-deletes").returncode == 0
    wait_for(lambda: not two.status()["halted"])
    two.sync()
    assert shape(one.path) == shape(two.path) == NEW


def test_a_folder_needs_no_cache_for_it(host, mount_of, stored):
    folder = lose(host, mount_of, WORK, "-o", "cache_size=0")
    assert "'d/empty', 'link', 'moved' and 2 more" in folder.once(code=1).stderr
    folder.once("--undo-deletes")
    assert shape(folder.path) == stored() == NEW


def test_those_that_the_backup_has_halt_nothing(host, mount_of):
    folder = lose(host, mount_of, "rm moved old", start=f"{START}; ln -s a.md l; mkdir empty")
    folder.once()
    assert shape(folder.path) == OLD | {"l": "a.md", "empty": "/"}


def test_a_lost_deletion_halts_nothing_and_is_in_the_log(host, mount_of):
    folder = lose(host, mount_of, "rm b.md")
    folder.once()
    last = json.loads(folder.run("log", "--json").stdout.splitlines()[0])
    assert shape(folder.path) == OLD and (last["action"], last["author"]) == ("create", None)


def test_the_version_that_comes_back_is_nobodys_change(host, mount_of):
    writer, reader = (mount_of(host.backend, start=False, kind=Attached) for _ in range(2))
    for text in (b"1\n", b"1\n2\n", b"1\n2\nlost\n"):
        if b"lost" in text:
            host.back_up()
        writer.put("a.md", text)
        writer.once()
    reader.once()
    host.go_back()
    reader.once("--confirm-deletes")
    changes = [*map(json.loads, reader.run("log", "--json").stdout.splitlines())]
    assert [one["size"] for one in changes] == [4, 9, 4, 2]
    assert changes[0]["author"] is None and changes[2]["author"]


@pytest.mark.parametrize("host", ["ts", "local"], indirect=True)
def test_they_come_along_where_the_files_show_a_restore(host, mount_of, stored):
    work = "ln -s a.md link; chmod +x run; mkdir empty; echo >>a.md; echo >>b.md"
    folder = lose(host, mount_of, work)
    assert "'a.md', 'b.md', 'empty' and 2 more" in folder.once(code=1).stderr
    folder.once("--undo-deletes")
    assert shape(folder.path) == stored() == OLD | {"link": "a.md", "run": "x", "empty": "/"}
