"""Commands and daemons tell their version, and a command that meets another one says so."""

import json

from brainfs import __version__
from tests.support import backends
from tests.support.mounts import brainfs, starting_with


def warning(mount, own, other):
    return (
        f"brainfs: warning: this brainfs is {own}, but the daemon of {mount.path} is {other}; "
        "it keeps its version until you mount or attach again\n"
    )


def test_a_daemon_of_this_version(mount_of, tmp_path):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    same = mount.run("status")
    assert (same.stdout.splitlines()[-1], same.stderr) == (f"  version     {__version__}", "")

    later = mount.env | starting_with("import brainfs; brainfs.__version__ = '9.0'", tmp_path)
    other = brainfs("status", mount.path, "--json", env=later)
    assert other.stderr == warning(mount, "9.0", __version__)
    assert json.loads(other.stdout)["version"] == __version__
    assert "daemon_version" not in other.stdout


def test_a_daemon_that_reports_no_version(mount_of, tmp_path, release_86d88bb):
    mount = mount_of(backends.on_disk(tmp_path / "home"), start=False)
    current, mount.env = mount.env, mount.env | release_86d88bb
    mount.start().env = current
    mount.sh("echo otter > f.md; sync f.md")
    expected = warning(mount, __version__, "older than 0.3.0")
    assert mount.run("status").stdout.endswith("  version     older than 0.3.0\n")
    found = brainfs("search", "otter", mount.path, "--json", env=current)
    assert ("f.md" in json.dumps(json.loads(found.stdout)), found.stderr) == (True, expected)
    # It asks the daemon three times.
    assert mount.unmount().stderr == expected
