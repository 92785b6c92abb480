"""`attach` and `detach`, and the other commands inside an attached folder, with real daemons."""

import contextlib
import json
import os
import pty
import subprocess
import tempfile
import time

import pytest

from tests.support import backends, forked
from tests.support.folders import Attached, files_in
from tests.support.mounts import Mount, needs_root
from tests.support.own_server import TunedServer
from tests.support.portable import without_linux
from tests.support.proxy import Proxy
from tests.support.servers import BRAINFS, wait_for
from tests.support.web import HANG_UP

TEXT = b"one\ntwo\nthree\n"


@pytest.fixture
def served(own_server):
    return backends.on_server(own_server)


@pytest.mark.first_backend("brainfs-serve")
def test_a_folder_a_mount_and_an_agent_share_a_part_of_a_brain(backend, attach, mount_of):
    brain = backend.brain
    brain.put("team/wiki/a.md", TEXT)
    brain.put("team-2/private.md", b"private\n")
    folder, mount = attach(backend, "--subdir", "team/wiki/"), mount_of(backend, "--subdir", "team")
    assert folder.files() == {"a.md": TEXT} and os.listdir(mount.path) == ["wiki"]
    folder.sh("echo ours >>a.md; mkdir empty; ln -s a.md link; echo true >run; chmod +x run")
    brain.put("team/wiki/d/b.md", b"agent\n")
    wait_for(lambda: os.access(mount / "wiki/run", os.X_OK) and (mount / "wiki/empty").is_dir())
    wait_for(lambda: (mount / "wiki/link").is_symlink() and (folder / "d/b.md").exists())
    mount.sh("cd wiki; mv run d/run; ln -s .. up; ln -s a.md ../beside")
    mount.sync()
    assert folder.run("sync").returncode == 1
    assert list(folder.problems()) == ["up"] and os.access(folder / "d/run", os.X_OK)
    shown = {"a.md": TEXT + b"ours\n", "d/b.md": b"agent\n", "d/run": b"true\n"}
    assert folder.files() == shown | {"link": shown["a.md"]}
    stored = {p: data for p, data in brain.files().items() if p != "_brainfs.jsonl"}
    assert stored.pop("team-2/private.md") and stored == {f"team/wiki/{p}": shown[p] for p in shown}
    whole = attach(backend, start=False)
    whole.once()
    assert os.readlink(whole / "team/beside") == os.readlink(whole / "team/wiki/link") == "a.md"


def test_the_commands_work_inside_the_folder(served, attach):
    brain, folder = served.brain, attach(served, start=False)
    brain.put("d/a.md", TEXT)
    brain.put("both.md", b"theirs\n")
    folder.put("both.md", b"ours\n")
    assert folder.start().started.stdout.startswith("attached ")

    def run(*arguments):
        with contextlib.chdir(folder / "d"):
            result = folder.brainfs(*arguments)
        assert result.returncode == 0, result.stderr
        return result.stdout

    folder.put("d/a.md", b"one\nzebra\nthree\n")
    assert "a.md" in run("search", "zebra")
    run("sync")
    assert brain.get("d/a.md") == b"one\nzebra\nthree\n"
    assert "here" in run("log", "a.md") and "+zebra" in run("diff", "a.md")
    run("restore", "a.md")
    assert (folder / "d/a.md").read_bytes() == TEXT
    run("forget", "a.md")
    kept = [*files_in(folder.state).values(), *files_in(folder / ".brainfs").values()]
    assert not any(b"zebra" in data for data in kept)
    assert "both.conflict-" in run("conflicts", "..")
    run("resolve", "../both.md", "--take", "copy")
    assert folder.files() == {"d/a.md": TEXT, "both.md": b"ours\n"}
    assert json.loads(run("status", ".", "--json"))["attached"]
    assert f"{folder.path} is attached" in folder.brainfs("doctor").stdout
    folder.put("last.md", b"last\n")
    folder.detach()
    assert brain.files() == folder.files() and "last.md" in brain.files()
    assert "(no daemon)" in folder.run("status").stdout


def test_a_dry_run_changes_nothing_and_once_says_whether_both_agree(local, attach):
    brain, folder = local.brain, attach(local, start=False)
    assert "nothing was changed" in folder.once("--dry-run").stdout and not folder.path.exists()
    for path in ("same.md", "both.md", "there.md"):
        brain.put(path, TEXT)
    ours = {"same.md": TEXT, "both.md": b"ours\n", "here.md": TEXT, "bad\\name": TEXT}
    for path, data in ours.items():
        folder.put(path, data)
    assert [line.split(":")[0] for line in folder.once("--dry-run").stdout.splitlines()[:-1]] == [
        "skip       bad\\name",
        "keep twice both.md",
        "send       here.md",
        "fetch      there.md",
    ]
    assert sorted(os.listdir(folder.path)) == sorted(ours) and len(brain.files()) == 3
    assert not folder.state.exists()
    assert "backslash" in folder.once(code=1).stderr
    (folder / "bad\\name").unlink()
    assert "are in step" in folder.once().stdout
    assert folder.files() == brain.files() and len(brain.files()) == 5
    folder.source = "new"
    assert "send: 5" in folder.once("--dry-run", "--create").stdout
    assert os.listdir(brain.folder.parent) == ["local"]


def test_a_halt_is_shown_and_can_be_answered(serverless, attach):
    for name in "abc":
        serverless.brain.put(name, TEXT + name.encode())
    folder = attach(serverless)
    folder.sh("rm a b c")
    assert "--undo-deletes" in folder.run("sync").stderr
    assert "halted      the folder has lost 3 of its 3" in folder.run("status").stdout
    assert folder.run("sync", "--undo-deletes").returncode == 0 and len(folder.files()) == 3
    folder.kill()
    assert "has died; attach it again" in folder.run("status").stderr
    folder.sh("rm a b c")
    assert "lost 3" in folder.once(code=1).stderr and len(serverless.brain.files()) == 3
    folder.once("--confirm-deletes")
    assert serverless.brain.files() == {}


def test_offline_it_starts_but_once_fails(proxied, proxy, attach):
    folder = attach(proxied, start=False)
    folder.once()
    folder.put("a.md", TEXT)
    proxy.inject(lambda request: True, proxy.lose_reply)
    folder.once(code=1)
    assert "offline" in folder.start().started.stdout
    proxy.heal()
    wait_for(lambda: proxied.brain.files() == {"a.md": TEXT})


def test_a_pass_that_settles_a_lost_reply_fetches_what_came_after_it(own_server, attach):
    with Proxy(own_server.url) as proxy:
        backend = backends.on_server(own_server, proxy.url)
        backend.brain.put("log", TEXT)
        folder = attach(backend)

        def land_and_kill(request):
            proxy.forward(request)
            folder.kill()
            return HANG_UP

        proxy.inject("commit", land_and_kill, times=1)
        folder.sh("echo ours >>log")
        folder.wait_for_exit()
        backend.brain.append("log", b"theirs\n")
        # The listing comes first, and passes over the file whose commit is still in flight.
        proxy.inject("batch-ops", lambda request: time.sleep(0.5) or proxy.forward(request))
        proxy.inject("list", lambda request: time.sleep(0.2) or proxy.forward(request))
        folder.once()
        assert folder.files() == {"log": TEXT + b"ours\ntheirs\n"}


def test_places_that_cannot_be_attached(local, attach, mount_of, tmp_path):
    folder, mount = attach(local), mount_of(local)
    (tmp_path / "file").touch()
    for path, cause in {
        folder.path: "attached already",
        folder / "inner": "inside the attached folder",
        folder.path.parent: "holds the attached folder",
        mount / "inner": "inside the mount",
        local.brain.folder: "inside the brain",
        local.brain.folder.parent: "is inside the attached folder",
        tmp_path / "file": "not a folder",
    }.items():
        result = folder.brainfs("attach", "local", path, "--once")
        assert result.returncode == 1 and cause in result.stderr, result.stderr
    assert "in the attached folder" in folder.brainfs("mount", "local", folder / "m").stderr
    assert folder.brainfs("attach", "local", tmp_path / "x", "--subdir", "../y").returncode == 2


def test_without_linux_a_mount_suggests_attach_which_shows_its_progress(proxied, proxy, tmp_path):
    proxied.brain.put("a.md", TEXT)
    folder = Attached(
        tmp_path / "f", proxied.source, *proxied.arguments, env=without_linux(tmp_path)
    )
    assert "'brainfs attach'" in folder.brainfs(*Mount.command(folder)).stderr
    folder.put("b.md", TEXT)
    proxy.inject(lambda request: True, lambda request: time.sleep(0.1) or proxy.forward(request))
    screen, terminal = pty.openpty()
    with contextlib.closing(folder), open(screen, "rb", 0) as shown, open(terminal, "wb") as stderr:
        subprocess.run([*BRAINFS, *folder.command()], env=folder.env, stderr=stderr, check=True)
        folder.follow(folder.status()["pid"])
        assert b"syncing [" in shown.read(4096)
        folder.put("a.md", TEXT + b"four\n")
        wait_for(lambda: proxied.brain.files() == {"a.md": TEXT + b"four\n", "b.md": TEXT})
        folder.detach()


@needs_root
def test_a_user_without_root_and_a_file_that_they_cannot_read(tmp_path):
    with TunedServer(tmp_path, "--allow-other") as server, tempfile.TemporaryDirectory() as home:
        served = backends.on_server(server)
        folder = Attached(home, served.source, *served.arguments, env={"XDG_STATE_HOME": home})
        for path in ("fine.md", "closed.md", "closed/a.md"):
            folder.put(path, TEXT)
        subprocess.run(["chown", "-R", "65534", home], check=True)
        code = "import os, encodings.idna; os.setuid(65534); from brainfs.cli import main; main()"

        def once():
            return forked.python(code, *folder.command(), "--once", env=folder.env)

        (folder / "closed.md").chmod(0)
        assert "'closed.md' cannot be synced: Permission denied" in once().stderr
        assert served.brain.paths() == ["closed/a.md", "fine.md"]
        (folder / "closed").chmod(0)
        assert "'closed/a.md' cannot be synced: Permission denied" in once().stderr
        assert served.brain.paths() == ["closed/a.md", "fine.md"]
