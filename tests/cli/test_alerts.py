"""How `status` shows the warnings of a daemon."""

from click.testing import CliRunner

from brainfs.cli import control
from brainfs.daemon.messages.status import Alert
from tests.support import backends


def test_status_prints_alerts_with_their_commands(mount_of, tmp_path, monkeypatch):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    assert mount.run("fetch").returncode == 0
    state = control._status(str(mount.path))
    monkeypatch.setattr(control, "_status", lambda *_: state)

    def shown():
        return CliRunner().invoke(control.status, [str(mount.path)], catch_exceptions=False).output

    state.alerts = [Alert("other", "See \x1b[2J\n.", None)]
    assert "ready to go offline\n  warning     See \\x1b[2J\\n.\n  state" in shown()
    state.alerts = [Alert("wipe", "All is gone.", "brainfs restore")]
    assert "  warning     All is gone.\n  to mend it  brainfs restore\n" in shown()
    assert "ready to go offline" not in shown()
