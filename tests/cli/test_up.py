"""`--remember`, `up`, `down` and `drop`, with real daemons."""

import configparser
import contextlib
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from brainfs.daemon import attached, mounts
from brainfs.daemon.failure import Failure
from brainfs.daemon.state import is_occupied
from tests.support import control, forked
from tests.support.mounts import children, clean_env, force_unmount
from tests.support.servers import BRAINFS, ROOT, OwnServer, free_port, wait_for


class User:
    """Someone with a home of their own, and with none of the shell's variables at login."""

    def __init__(self, home):
        self.home, self.login = home, clean_env(HOME=home)
        self.file = home / ".config/brainfs/mounts.toml"

    def run(self, *arguments, code=0, **variables):
        main = "from brainfs.cli import main; main()"
        result = forked.python(main, *arguments, env=self.login | variables)
        assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
        return result

    def status(self, name):
        return control.ask(self.home / name, "status", 10)

    def is_running(self, name):
        with contextlib.suppress(Failure):
            return bool(self.status(name))
        return attached.is_running(str(self.home / name))

    def kill(self, name):
        with contextlib.suppress(Failure):
            os.kill(self.status(name)["pid"], signal.SIGKILL)
        wait_for(lambda: not self.is_running(name))


@pytest.fixture
def ann(tmp_path, monkeypatch):
    (home := tmp_path / "ann").mkdir()
    monkeypatch.chdir(home)
    yield (user := User(home))
    for name in ("mnt", "notes"):
        user.kill(name)
    force_unmount(home / "mnt")
    attached.unlist(str(home / "notes"))


def test_up_brings_back_a_mount_and_a_folder_with_their_unsent_changes(ann, tmp_path):
    Path("token").write_text("hunter2")
    Path("token").chmod(0o600)
    with OwnServer(tmp_path / "server", "hunter2") as server:
        shell = {"JB_ENDPOINT": server.url, "XDG_STATE_HOME": str(tmp_path / "state")}
        flags = "--token-file", "token", "--create", "--remember"
        ann.run("mount", "team", "mnt", *flags, **shell)
        ann.run("attach", "team", "notes", "--subdir", "agent", *flags, **shell)
        ann.run("fetch", "mnt")
        server.stop()
        Path("mnt/a.md").write_text("mounted\n")
        Path("notes/b.md").write_text("attached\n")
        assert ann.status("mnt")["pending"] == 1
        ann.kill("mnt"), ann.kill("notes")
        assert mounts.is_stale(str(ann.home / "mnt"))
        listed = ann.run("status").stdout
        for name in ("mnt", "notes"):
            assert listed.count(f"{ann.home / name}: team is remembered but not running") == 1

        options = {"env": ann.login, "cwd": "/", "stdout": subprocess.PIPE, "text": True}
        both = [subprocess.Popen([*BRAINFS, "up"], **options) for _ in range(2)]
        said = "".join(one.communicate()[0] for one in both)
        assert [one.returncode for one in both] == [0, 0]
        assert (said.count("offline"), said.count("is running already")) == (2, 2)
        assert Path("mnt/a.md").read_text() == "mounted\n"
        server.start()
        ann.run("sync", "mnt"), ann.run("sync", "notes")
        assert server.brain("team").files() == {"a.md": b"mounted\n", "agent/b.md": b"attached\n"}
        assert "hunter2" not in ann.file.read_text()

        ann.run("drop", "notes")
        states = {s["mountpoint"]: s for s in json.loads(ann.run("status", "--json").stdout)}
        assert [states[str(ann.home / n)]["remembered"] for n in ("mnt", "notes")] == [True, False]
        assert ann.run("down").stdout == f"stopped {ann.home}/mnt\n"
        assert (mounts.find(str(ann.home / "mnt")), ann.is_running("notes")) == (None, True)


def test_one_that_fails_stops_no_other_and_the_units_stop_sends_the_rest(ann):
    assert "nothing is remembered" in ann.run("up").stdout
    assert "--create" in ann.run("mount", "./diary", "mnt", "--remember", code=1).stderr
    ann.run("attach", "./diary", "notes", "--remember", "--once", code=2)
    assert not ann.file.exists()
    ann.run("mount", "./diary", "mnt", "--create", "--remember")
    state = ann.status("mnt")["state_dir"]
    ann.run("unmount", "mnt")
    url = f"http://127.0.0.1:{free_port()}"
    broken = f"""
        [[attach]]
        brain = "new"
        path = "~/notes"
        url = "{url}"
        [[mount]]
        brain = "b"
        path = "~/other"
        options = ["umask=9"]
        [[mount]]
        brian = "b"
    """
    ann.file.write_text(broken + ann.file.read_text().partition("format = 1")[2])
    result = ann.run("up", code=1, JB_ENDPOINT=url, JB_TOKEN="meant for another server")
    assert result.stdout == f"mounted {ann.home}/diary from {ann.home}/diary at {ann.home}/mnt\n"
    typo, away, option = (line.split(", line ")[1] for line in result.stderr.splitlines())
    assert typo == "11: the key 'brian' is unknown; did you mean brain?"
    assert away.startswith(f"2: {ann.home}/notes did not start: cannot reach {url}")
    assert option.startswith("9: -o umask takes an octal mask")
    assert ann.status("mnt")["state_dir"] == state

    # At logout the mount is busy, so systemd goes on to signal each process of the unit.
    with open("mnt/open.md", "w", buffering=1) as file:
        file.write("last words\n")
        assert "is busy" in ann.run("down", code=1).stderr
        pid = ann.status("mnt")["pid"]
        for process in (pid, *children(pid)):
            os.kill(process, signal.SIGTERM)
        wait_for(lambda: not is_occupied(Path(state)))
        with contextlib.suppress(OSError):
            file.close()
    assert Path("diary/open.md").read_text() == "last words\n"
    assert mounts.find(str(ann.home / "mnt")) is None


def test_the_unit_stays_active_whatever_up_exits_with():
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(ROOT / "packaging/brainfs-up.service")
    service = unit["Service"]
    assert (service["RemainAfterExit"], service["ExecStart"][0]) == ("yes", "-")
