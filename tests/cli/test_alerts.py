"""How `status` shows the warnings of a daemon."""

from click.testing import CliRunner

from brainfs.cli import control
from tests.support import backends


def test_status_prints_alerts_with_their_commands(mount_of, tmp_path, monkeypatch):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    assert mount.run("fetch").returncode == 0
    state = mount.status()
    monkeypatch.setattr(control, "_ask", lambda *_: state)

    def shown():
        return CliRunner().invoke(control.status, [str(mount.path)], catch_exceptions=False).output

    state["alerts"] = [{"kind": "other", "message": "See \x1b[2J\n.", "command": None}]
    assert "ready to go offline\n  warning     See \\x1b[2J\\n.\n  state" in shown()
    state["alerts"] = [{"kind": "wipe", "message": "All is gone.", "command": "brainfs restore"}]
    assert "  warning     All is gone.\n  to mend it  brainfs restore\n" in shown()
    assert "ready to go offline" not in shown()


def test_status_of_a_daemon_that_has_no_alerts(mount_of, tmp_path, release_86d88bb):
    backend = backends.on_disk(tmp_path / "home")
    backend.env |= release_86d88bb
    mount = mount_of(backend)
    assert "alerts" not in mount.status()
    shown = CliRunner().invoke(control.status, [str(mount.path)], catch_exceptions=False).output
    assert "connected" in shown
