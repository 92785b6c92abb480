"""A command refuses a daemon of another version, and names a way to stop it that loses nothing."""

import pytest

from brainfs import __version__
from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import Mount, brainfs, complaint, sh, starting_with


class AttachedByCommand(Attached):
    _launch = Mount._launch


@pytest.mark.parametrize(
    ("kind", "code"),
    [
        (Mount, "release"),
        (Mount, "release_86d88bb"),
        (Mount, "release_cfe0663"),
        (AttachedByCommand, "release_cfe0663"),
    ],
)
def test_a_daemon_of_an_earlier_release(proxied, proxy, mount_of, request, kind, code):
    proxied.brain.put("kept.md", b"1\n")
    old = mount_of(proxied, kind=kind, start=False)
    old.path = old.path.with_name("ann's notes")
    current, old.env = old.env, old.env | request.getfixturevalue(code)
    old.start().sh("sed -i s/1/2/ kept.md")
    old.sync()
    proxy.stop()
    old.sh("echo unsent >new.md")
    old.env = current

    stop = "unmount" if kind is Mount else "detach"
    for command in ("status", "sync", "restore", "forget", "log", stop):
        said = complaint(command, old.path, env=current)
        assert f"the daemon of {old.path} is of another version" in said
    assert (old / "kept.md").read_text() == "2\n"

    sh(said.partition("To stop it, run: ")[2], "/")
    old.wait_for_exit()
    proxy.start()
    old.start().sync()
    assert proxied.brain.files() == {"kept.md": b"2\n", "new.md": b"unsent\n"}


def test_a_daemon_does_nothing_for_another_versions_command(mount_of, tmp_path, release_cfe0663):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    mount.sh("echo 1 >f.md; sync f.md; echo 2 >f.md; sync f.md")
    assert mount.run("status").stdout.endswith(f"  version     {__version__}\n")
    later = starting_with("import brainfs; brainfs.__version__ = '9.0'", tmp_path)
    for code in (later, release_cfe0663):
        result = brainfs("restore", mount / "f.md", env=mount.env | code)
        assert (result.returncode, "of another version" in result.stderr) == (1, True)
    assert (mount / "f.md").read_text() == "2\n"
