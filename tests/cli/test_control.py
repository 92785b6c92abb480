"""The control socket: requests that are wrong, handlers that are, and the cost of the types."""

import json
import os
import subprocess
import sys

import pytest

from brainfs.daemon.messages import encode
from tests.support import backends, control
from tests.support.mounts import Mount, brainfs, clean_env, complaint, starting_with

BUG = """
from brainfs.daemon.sending import Sending
async def retry(self, asked, send):
    raise {}("otter")
Sending._retry = retry
"""


@pytest.fixture
def local(tmp_path):
    return backends.on_disk(tmp_path / "home")


@pytest.mark.parametrize("kind", ["KeyError", "TypeError", "ValueError"])
def test_a_bug_is_logged_and_the_command_names_the_log(mount_of, local, tmp_path, kind):
    local.env |= starting_with(BUG.format(kind), tmp_path)
    mount = mount_of(local, kind=Mount)
    mount.expected_warnings.append("because of a bug")
    said = complaint("retry", mount.path, env=clean_env())
    assert f"a bug in brainfs ({kind}); its traceback is in {mount.state}/brainfs.log" in said
    assert "Traceback" in mount.log() and f"{kind}: " in mount.log()
    assert mount.run("sync").returncode == 0


def test_a_malformed_request_is_told_what_is_wrong(mount_of, local):
    mount = mount_of(local)
    for request, expected in (
        (b"status", "malformed: Expecting value"),
        (b"\xff", "malformed: 'utf-8' codec"),
        (b"[]", "malformed: Expected `object`"),
        (b"[" * 100_000, "malformed: maximum recursion depth"),
        (encode("Dance", {}), "does not have the command 'Dance'"),
        (encode("Fetch", {}), "missing required field `path`"),
        (encode("Fetch", {"path": 1}), "Expected `str`, got `int` - at `$.path`"),
        (encode("Fetch", {"path": "", "fast": True}), "unknown field `fast`"),
    ):
        (line,) = control.exchange(mount.path, request.rstrip(b"\n"))
        assert expected in line["error"]
    assert mount.status()["connected"]


def test_a_path_that_is_not_utf_8_is_no_bug(mount_of, local):
    mount = mount_of(local)
    path = mount / os.fsdecode(b"caf\xe9.md")
    for command in ("log", "diff", "restore", "forget", "fetch", "conflicts"):
        assert "UTF-8" in complaint(command, path, env=mount.env), command


def test_only_an_attached_folder_has_its_keys_in_the_status(mount_of, local):
    status = json.loads(brainfs("status", mount_of(local).path, "--json").stdout)
    assert status["replica"]["fits"] and status["embedding"] is None
    assert not status.keys() & {"halted", "problems", "to_compare", "remembered"}


def test_commands_that_ask_a_daemon_load_no_engine():
    code = (
        "import sys, brainfs.cli.control, brainfs.cli.search, brainfs.cli.restore, "
        "brainfs.cli.conflicts, brainfs.cli.status; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    heavy = [name for name in loaded if name.startswith(("brainfs.engine.", "trio", "sqlite3"))]
    assert sorted(heavy) == [f"brainfs.engine.data{part}" for part in ("", ".past", ".report")]
