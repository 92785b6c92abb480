"""The folder, the state folder or the server is put back from a backup."""

import os
import shutil
import subprocess

import pytest

from tests.support import backends
from tests.support.mounts import brainfs, sh, tree
from tests.support.servers import SERVERS, wait_for

NOTES = {f"{n}.md": b"# %d\n\nfirst\n" % n for n in range(8)}
NEWER = {f"{n}.md": b"# %d\n\nsecond thoughts\n" % n for n in (0, 1, 2, 8, 9, 10)}


def back_up(folder, *options):
    """Returns what puts the copy in the folder's place."""
    copy = f"{folder}.bak"
    subprocess.run(["cp", *(options or ["-a"]), folder, copy], check=True)

    def put_back():
        shutil.rmtree(folder)
        os.rename(copy, folder)

    return put_back


class GitHost:
    """A bare repository below `root`, which is not there while it is stopped."""

    def __init__(self, root):
        self.root, self._door = root, root.with_name("door")
        self.backend = backends.on_git(root)
        self.backend.source = f"git+{self._door.as_uri()}"
        self.start()

    def start(self):
        self._door.symlink_to(self.backend.brain.folder)

    def stop(self):
        self._door.unlink()


@pytest.fixture(params=["serve", "ts", "git"])
def host(request, tmp_path):
    if request.param == "git":
        yield GitHost(tmp_path / "server")
        return
    with SERVERS[request.param](tmp_path / "server") as server:
        yield server


@pytest.fixture
def backend(host):
    backend = host.backend if isinstance(host, GitHost) else backends.on_server(host)
    put(backend.brain, NOTES)
    return backend


@pytest.fixture
def folder(backend, attach):
    folder = attach(backend, start=False)
    folder.once()
    return folder


on_serve = pytest.mark.parametrize("host", ["serve"], indirect=True)
on_serve_and_git = pytest.mark.parametrize("host", ["serve", "git"], indirect=True)


def put(brain, notes):
    for path, text in notes.items():
        brain.put(path, text)


def restart(host, put_back):
    host.stop()
    put_back()
    host.start()


def rollback_of(mount):
    return [alert for alert in mount.status()["alerts"] if alert["kind"] == "rollback"]


@on_serve_and_git
def test_a_folder_from_a_backup_gets_what_came_since(folder, brain):
    put_back = back_up(folder.path)
    put(brain, NEWER)
    brain.delete("7.md")
    brain.append("3.md", b"from an agent\n")
    folder.once()
    put_back()
    sh("echo mine >>3.md; echo new >mine.md", folder.path)
    plan = folder.brainfs(*folder.command(), "--dry-run").stdout
    assert "8.md" in plan and "delete from the brain" not in plan
    folder.once()
    expected = NOTES | NEWER | {"mine.md": b"new\n"}
    del expected["7.md"]
    stored = brain.files()
    assert stored == folder.files()
    assert sorted(stored.pop("3.md").split(b"\n")[3:]) == [b"", b"from an agent", b"mine"]
    assert stored | {"3.md": NOTES["3.md"]} == expected
    (folder / "8.md").unlink()
    folder.once()
    assert brain.get("8.md") is None


@on_serve_and_git
def test_without_history_a_folder_from_a_backup_keeps_both(backend, attach, brain):
    folder = attach(backend, "-o", "history=0", start=False)
    folder.once()
    put_back = back_up(folder.path)
    put(brain, NEWER)
    folder.once()
    put_back()
    folder.once()
    assert (NOTES | NEWER).items() <= brain.files().items()


@on_serve
def test_a_folder_that_release_cfe0663_attached_goes_on(backend, attach, brain, release_cfe0663):
    folder = attach(backend, start=False)
    brainfs(*folder.command(), "--once", env=folder.env | release_cfe0663).check_returncode()
    (folder / "0.md").unlink()
    folder.put("1.md", b"other\n")
    folder.once()
    assert (brain.get("0.md"), brain.get("1.md"), len(brain.paths())) == (None, b"other\n", 7)


@pytest.mark.parametrize("name", ["day.log", "day.md"])
def test_a_state_from_a_backup_doubles_nothing(folder, brain, name):
    folder.put(name, b"one\n")
    folder.once()
    put_back = back_up(folder.state)
    sh(f"echo two >>{name}", folder.path)
    folder.once()
    brain.append(name, b"agent\n")
    put_back()
    sh(f"echo three >>{name}", folder.path)
    folder.once()
    assert sorted(brain.get(name).split()) == [b"agent", b"one", b"three", b"two"]
    assert brain.files() == folder.files() and len(brain.files()) == 9


@pytest.mark.parametrize("is_put_back", [True, False])
def test_a_mounts_journal_sends_an_append_once(host, backend, brain, mount_of, is_put_back):
    mount = mount_of(backend)
    mount.sh("cat *.md")
    host.stop()
    mount.sh("echo tick >>0.md; echo tock >>0.md; sed -i 1aedit 1.md; echo tick >>1.md")
    mount.close()
    host.start()
    if is_put_back:
        put_back = back_up(mount.state)
        mount.start().sync()
        mount.unmount()
        brain.append("1.md", b"later\n")
        put_back()
    else:  # An equal line from another writer is another line.
        brain.append("0.md", b"tick\n")
    mount.start().sync()
    assert brain.get("0.md") == NOTES["0.md"] + b"tick\n" * (2 - is_put_back) + b"tock\n"
    assert brain.get("1.md") == b"# 1\nedit\n\nfirst\ntick\n" + b"later\n" * is_put_back
    assert tree(mount.path) == brain.files() and len(brain.files()) == 8


@pytest.mark.parametrize("answer", ["undo", "confirm"])
def test_a_server_from_a_backup_halts_a_folder(host, folder, brain, answer):
    put_back = back_up(host.root)
    put(brain, NEWER)
    folder.once()
    restart(host, put_back)
    brain.put("since.md", b"since\n")
    for _ in range(2):
        assert (
            "lacks newer work in '0.md', '1.md', '10.md' and 3 more" in folder.once(code=1).stderr
        )
    assert folder.files() == NOTES | NEWER
    folder.once(f"--{answer}-deletes")
    expected = NOTES | (NEWER if answer == "undo" else {}) | {"since.md": b"since\n"}
    assert folder.files() == brain.files() == expected
    folder.once()


@pytest.mark.parametrize("answer", ["undo", "confirm"])
def test_a_mount_warns_of_a_server_from_a_backup(host, backend, brain, mount_of, answer):
    mount = mount_of(backend, "-o", "history=0")
    put_back = back_up(host.root)
    put(brain, NEWER)
    wait_for(lambda: tree(mount.path) == NOTES | NEWER)
    restart(host, put_back)
    wait_for(lambda: rollback_of(mount))
    mount.close()
    assert "--undo-deletes" in mount.start().run("sync").stderr
    assert mount.run("sync", f"--{answer}-deletes").returncode == 0
    assert tree(mount.path) == brain.files() == NOTES | (NEWER if answer == "undo" else {})
    assert not rollback_of(mount)


@on_serve_and_git
def test_one_answer_ends_the_halt_everywhere_and_keeps_what_came_since(
    host, backend, brain, attach
):
    one, two = attach(backend), attach(backend)
    put_back = back_up(host.root)
    sh("echo lost >>0.md; echo new >new.md", one.path)
    for folder in (one, two):
        folder.sync()
    restart(host, put_back)
    brain.append("0.md", b"since\n")
    wait_for(lambda: one.status()["halted"] and two.status()["halted"])
    assert one.run("sync", "--undo-deletes").returncode == 0
    wait_for(lambda: not two.status()["halted"])
    two.sync()
    assert one.files() == two.files() == brain.files() and brain.get("new.md") == b"new\n"
    assert sorted(brain.get("0.md").split()[3:]) == [b"lost", b"since"]


@on_serve
@pytest.mark.parametrize("path", ["0.md", "new.md"])
def test_serve_knows_of_a_single_change_in_a_backup_without_times(host, folder, brain, path):
    put_back = back_up(host.root, "-r")
    folder.put(path, b"newer\n")
    folder.once()
    restart(host, lambda: (put_back(), sh("touch brains/*/*", host.root)))
    assert f"lacks newer work in {path!r}. " in folder.once(code=1).stderr
    folder.once("--undo-deletes")
    assert brain.files() == NOTES | {path: b"newer\n"}


@on_serve
def test_serve_knows_that_one_brain_is_back(host, folder, brain):
    (place,) = (host.root / "brains").iterdir()
    put_back = back_up(place)
    sh("echo more >>0.md; echo new >new.md", folder.path)
    folder.once()
    restart(host, put_back)
    assert "lacks newer work in '0.md', 'new.md'" in folder.once(code=1).stderr
    folder.once("--undo-deletes")
    assert brain.files() == NOTES | {"0.md": NOTES["0.md"] + b"more\n", "new.md": b"new\n"}


@on_serve
@pytest.mark.skipif(not shutil.which("rsync"), reason="needs rsync")
@pytest.mark.parametrize(("part", "edits"), [("brains/*", 3), ("brains/*", 0), (".", 1)])
def test_rsync_under_a_running_serve_halts_at_once(host, backend, brain, attach, part, edits):
    folder = attach(backend)
    folder.sync()
    sh(f"cp -a {part} ../bak", host.root)
    newer = {f"{n}.md": b"newer\n" for n in (*range(edits), 8, 9, 10)}
    put(folder, newer)
    folder.sync()
    sh(f"rsync -a --delete ../bak/ {part}/", host.root)
    wait_for(lambda: folder.status()["halted"])
    assert folder.run("sync", "--undo-deletes").returncode == 0
    assert folder.files() == brain.files() == NOTES | newer


@on_serve
def test_a_slow_restore_that_begins_with_the_positions_halts(host, backend, attach):
    (place,) = (host.root / "brains").iterdir()
    folder = attach(backend)
    folder.sync()
    sh("cp -a . ../../../bak", place)
    folder.put("new.md", b"new\n")
    folder.sync()
    sh("cp -a ../../../bak/.brain-staging-positions .; echo >seen.md", place)
    wait_for(lambda: "seen.md" in folder.files())
    folder.sync()
    (place / "new.md").unlink()
    wait_for(lambda: folder.status()["halted"])
    assert (folder / "new.md").exists()


@on_serve
def test_git_tidying_and_a_move_of_the_servers_disk_halt_nothing(host, folder, brain):
    (place,) = (host.root / "brains").iterdir()
    git = "git --git-dir ../../git --work-tree . -c user.name=a -c user.email=a@b"
    sh(f"{git} init -q; {git} add -A; {git} commit -qm1", place)
    put(brain, NEWER)
    folder.once()
    sh(f"{git} checkout -q .; {git} clean -fdq; rm 7.md", place)
    restart(host, back_up(host.root, "-r"))
    folder.once()
    assert folder.files() == {path: text for path, text in NOTES.items() if path != "7.md"}


@on_serve_and_git
def test_a_note_that_was_moved_over_another_is_newer_work(host, folder, brain):
    put_back = back_up(host.root)
    brain.rename("0.md", "1.md")
    brain.put("0.md", b"anew\n")
    folder.once()
    restart(host, put_back)
    folder.once("--undo-deletes")
    assert brain.files() == NOTES | {"0.md": b"anew\n", "1.md": NOTES["0.md"]}


def test_reverts_tidying_restarts_and_a_whole_backup_halt_nothing(
    host, backend, folder, brain, mount_of, attach
):
    mount, other = mount_of(backend), attach(backend)

    def check():
        other.sync()
        folder.once()
        mount.sync()
        assert folder.files() == brain.files() and not rollback_of(mount)

    git = "git --git-dir ../git --work-tree . -c user.name=a -c user.email=a@b"
    other.sh(f"{git} init -q; {git} add *.md; {git} commit -qm1")
    for revert in (
        lambda: put(brain, NOTES),
        lambda: other.sh(f"{git} checkout -q ."),
        lambda: [other.brainfs("restore", other / f"{n}.md").check_returncode() for n in range(3)],
    ):
        put(brain, NEWER)
        check()
        revert()
        check()
        assert NOTES.items() <= brain.files().items()
    for older, newer in ((3, 8), (4, 9), (5, 10)):
        brain.rename(f"{older}.md", f"{newer}.md")
    brain.delete("6.md")
    check()
    restart(host, back_up(host.root))
    brain.delete("7.md")
    check()


@on_serve_and_git
@pytest.mark.parametrize("side", ["folder", "brain"])
@pytest.mark.parametrize("answer", ["undo", "confirm"])
def test_notes_that_are_emptied_wholesale_halt(folder, brain, side, answer):
    for path in NOTES:
        (folder if side == "folder" else brain).put(path, b"")
    assert f"the {side} has lost 8 of its 8 files" in folder.once(code=1).stderr
    assert (brain if side == "folder" else folder).files() == NOTES
    folder.once(f"--{answer}-deletes")
    expected = NOTES if answer == "undo" else dict.fromkeys(NOTES, b"")
    assert folder.files() == brain.files() == expected


@on_serve_and_git
def test_a_few_notes_may_be_emptied(folder, brain):
    sh(": >0.md; : >1.md; : >2.md", folder.path)
    brain.put("3.md", b"")
    folder.once()
    assert folder.files() == brain.files() == NOTES | {f"{n}.md": b"" for n in range(4)}
