"""How `status`, `sync` and `attach --once` show the warnings of a daemon."""

import shlex

from click.testing import CliRunner

from brainfs.cli import status
from brainfs.daemon.client import ask
from brainfs.daemon.messages.status import Alert, GetStatus
from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import brainfs


def test_status_prints_alerts_with_their_commands(mount_of, tmp_path, monkeypatch):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    assert mount.run("fetch").returncode == 0
    state = ask(str(mount.path), GetStatus())
    monkeypatch.setattr(status, "ask", lambda *_, wait: state)

    def shown():
        return CliRunner().invoke(status.status, [str(mount.path)], catch_exceptions=False).output

    state.alerts = [Alert("other", "See \x1b[2J\n.", None)]
    assert "ready to go offline\n  warning     See \\x1b[2J\\n.\n  state" in shown()
    state.alerts = [Alert("wipe", "All is gone.", "brainfs restore")]
    assert "  warning     All is gone.\n  to mend it  brainfs restore\n" in shown()
    assert "ready to go offline" not in shown()


def test_sync_names_the_words_that_a_save_replaced(proxied, mount_of):
    proxied.brain.put("plan.md", b"theirs\n")
    mount = mount_of(proxied)
    assert (mount.run("fetch").returncode, mount.run("sync").stderr) == (0, "")
    mount.sh("echo ours >plan.md")
    result = mount.run("sync")
    assert (result.returncode, result.stdout) == (0, "")
    assert "replaced words" in result.stderr and "plan.md" in result.stderr
    command = shlex.split(result.stderr.partition("to mend it, run: brainfs ")[2])
    assert brainfs(*command, env=mount.env).returncode == 0
    assert mount.run("sync").stderr == ""
    assert b"theirs\n" in proxied.brain.get("plan.md")


def test_a_single_pass_names_what_it_has_lost(proxied, mount_of):
    notes = {f"{number}.md": b"%d\n" % number for number in range(30)}
    for path, text in notes.items():
        proxied.brain.put(path, text)
    folder = mount_of(proxied, kind=Attached, start=False)
    assert folder.once().stderr == ""
    folder.sh("rm *.md")
    result = folder.once("--confirm-deletes")
    assert "are in step" in result.stdout and "30 were deleted" in result.stderr
    command = shlex.split(result.stderr.partition("to mend it, run: brainfs ")[2])
    assert folder.brainfs(*command).returncode == 0
    assert folder.files() == notes
