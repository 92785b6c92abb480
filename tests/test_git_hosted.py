"""A git remote that is not on this machine: it gets few pushes, and may refuse or drop some."""

import itertools
import os

import pytest

from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import brainfs
from tests.support.servers import wait_for

URL = "ssh://git@localhost/memory.git"


@pytest.fixture
def host(tmp_path):
    """Its ssh runs git's command on this machine. A hook notes the time of each push."""
    backend = backends.on_git(tmp_path)
    ssh, hook = tmp_path / "ssh", backend.brain.folder / "hooks/pre-receive"
    ssh.write_text(
        f'#!/bin/sh\nfor last; do :; done; exec ${{last%% *}} "{backend.brain.folder}"\n'
    )
    hook.parent.mkdir(exist_ok=True)
    hook.write_text(
        "#!/bin/sh\ndate +%s >>pushes; read old new ref\n"
        "! git ls-tree $new | grep -q large || { echo GH001: Large files detected.; exit 1; }\n"
    )
    for script in (ssh, hook):
        script.chmod(0o755)
    backend.source = f"git+{URL}"
    backend.env = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_SSH_COMMAND": ssh}
    return backend


def pushes(host):
    return [int(line) for line in (host.brain.folder / "pushes").read_text().split()]


def test_saves_are_gathered_and_sync_does_both_at_once(host, mount_of):
    mount = mount_of(host)
    notes = {f"{number}.md": b"%d\n" % number for number in range(100)}
    for name, text in notes.items():
        with open(mount / name, "wb", buffering=0) as file:
            file.write(text)
            os.fsync(file.fileno())
        if name == "0.md":
            wait_for(host.brain.paths)
    wait_for(lambda: host.brain.files() == notes, timeout=60)
    times = pushes(host)
    assert all(later - earlier >= 10 for earlier, later in itertools.pairwise(times))

    host.brain.put("theirs.md", b"theirs\n")
    mount.sync()
    assert (mount / "theirs.md").read_bytes() == b"theirs\n"
    (mount / "ours.md").write_bytes(b"ours\n")
    (mount / "ours.md").chmod(0o755)
    (mount / "link").symlink_to("ours.md")
    mount.sync()
    rows = host.brain.git("ls-tree", "main", "link", "ours.md", "_brainfs.jsonl").splitlines()
    assert [row[:6] for row in rows] == [b"120000", b"100755"]
    assert os.readlink(mount / "link") == "ours.md" and os.access(mount / "ours.md", os.X_OK)


def test_a_file_that_the_host_refuses_blocks_no_other(host, mount_of):
    folder = mount_of(host, kind=Attached)
    folder.expected_warnings += ["was refused"]
    for name in ("a.md", "large.bin", "z.md"):
        folder.put(name, name.encode())
    result = brainfs("sync", folder.path, env=folder.env)
    assert result.returncode == 1 and "too large for the host" in result.stderr
    assert host.brain.paths() == ["a.md", "z.md"]
    assert (folder.path / "large.bin").read_bytes() == b"large.bin"


def test_work_that_a_forced_push_dropped_is_kept_until_somebody_decides(host, mount_of):
    host.brain.put("plan.md", b"one\n")
    folder = mount_of(host, kind=Attached)
    folder.expected_warnings += ["gone back"]
    folder.put("plan.md", b"one\ntwo\n")
    folder.put("new.md", b"new\n")
    folder.sync()
    first = host.brain.git("rev-list", "--max-parents=0", "main").strip()
    host.brain.git("update-ref", "refs/heads/main", first)
    host.brain.put("theirs.md", b"theirs\n")
    ours = {"plan.md": b"one\ntwo\n", "new.md": b"new\n"}
    result = brainfs("sync", folder.path, env=folder.env)
    assert result.returncode == 1 and "gone back" in result.stderr
    assert ours.items() <= folder.files().items()
    assert brainfs("sync", folder.path, "--undo-deletes", env=folder.env).returncode == 0
    assert folder.files() == host.brain.files() == ours | {"theirs.md": b"theirs\n"}
