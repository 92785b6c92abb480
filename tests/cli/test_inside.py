"""Commands find the mount from any path inside it."""

import os

import pytest

from brainfs.cli.inside import inside
from brainfs.daemon.failure import Failure
from tests.support import backends
from tests.support.mounts import brainfs


def test_any_path_inside_a_mount_leads_to_it(mount_of, tmp_path, monkeypatch):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    (mount / "a/b").mkdir(parents=True)
    (tmp_path / "link").symlink_to(mount / "a")
    monkeypatch.chdir(mount / "a/b")
    for given, path in {
        ".": "a/b",
        "../..": "",
        "gone/../x.md": "a/b/x.md",
        "../../../mnt//c/": "c",
        f"{tmp_path}/link/n": "a/n",
        f"{tmp_path}/link/..": "",
    }.items():
        assert inside(given)[:2] == (str(mount.path), path)
    assert [inside(".").shown(path) for path in ("a/b/n", "a/b", "n")] == ["n", ".", "../../n"]
    with pytest.raises(Failure, match="not a brainfs mount"):
        inside(f"{mount.path}-other")
    assert brainfs("status", ".").stdout.startswith(f"{mount.path}: ")
    os.rmdir(mount / "a/b")
    assert inside(".").path == "a/b"
