"""A Flask application, mounted."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from brainfs.daemon import mounts
from tests.support.backends import Backend
from tests.support.mounts import HttpfsMount, brainfs, clean_env, force_unmount
from tests.support.servers import BRAINFS, ROOT, wait_for

APP = [sys.executable, ROOT / "tests" / "support" / "httpfs_app.py"]


@pytest.fixture
def httpfs(mount_of):
    return lambda *arguments: mount_of(Backend(None, "", [], None), *arguments, kind=HttpfsMount)


@pytest.fixture
def app(httpfs):
    return httpfs("--", *APP)


def is_gone(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True


def test_listings(app):
    assert app.sh("ls -Ap").stdout.splitlines() == [
        *("a b+c%#?é", "counter", "dated", "documented/", "evil", "growing", "hello", "many/"),
        *("moved", "report 1.txt", "script", "setuid", "slashed/", "unsized"),
    ]
    assert app.sh("cat slashed/* documented/*").stdout == "inner in slashed\ninner in documented\n"
    assert len(app.sh("ls -l many").stdout.splitlines()) == 201
    requests = json.loads((app / "requests").read_text())
    assert [key for key in requests if key.startswith("GET /many/")] == []


def test_metadata_and_its_defaults(app):
    shown = app.sh("stat -c '%a %s' hello unsized script setuid; stat -c %a documented slashed")
    assert shown.stdout.splitlines() == ["644 6", "644 0", "755 7", "755 7", "755", "700"]
    assert os.stat(app / "dated").st_mtime == 1e9
    assert os.stat(app / "hello").st_mtime == os.stat(app / "script").st_mtime > time.time() - 600


def test_names(app):
    assert (app / "report 1.txt").read_text() == "report\n"
    for name in ("unlisted", "a b+c%#?é", "evil"):
        assert (app / name).read_text() == f"{name}\n"
    assert (app / "moved").read_text() == "hello\n"


def test_each_open_is_one_get_and_head_is_cached_for_a_second(app):
    assert app.sh("cat counter counter; ls -l > /dev/null; cat counter").stdout == "1\n2\n3\n"
    app.sh("stat unlisted unlisted unlisted; sleep 1.1; stat unlisted")
    assert json.loads((app / "requests").read_text())["HEAD /unlisted"] == 2


def test_a_file_reads_whole_whatever_head_said(app, tmp_path):
    app.sh('cp unsized growing "$TO"; cat unsized > "$TO/cat"', TO=tmp_path)
    for name in ("unsized", "cat"):
        assert (tmp_path / name).read_bytes() == b"x" * 100_000 + b"end"
    assert len((tmp_path / "growing").read_bytes()) >= 10_000


def test_errors(app):
    for name, mode, code in (
        ("missing", "r", errno.ENOENT),
        ("broken", "r", errno.EINVAL),
        ("away", "r", errno.EINVAL),
        ("hello", "w", errno.EROFS),
        ("new", "w", errno.EROFS),
    ):
        with pytest.raises(OSError) as caught:
            (app / name).open(mode)
        assert caught.value.errno == code, name


def test_a_running_application_is_mounted_by_url_and_left_running(app, httpfs):
    other = httpfs("--url", app.status()["server"])
    assert (other / "hello").read_text() == "hello\n"
    other.unmount()
    assert (app / "hello").read_text() == "hello\n"


@pytest.mark.parametrize("end", ["unmount", "kill"])
def test_the_whole_process_group_ends_with_the_mount(httpfs, end):
    app = httpfs("--", "sh", "-c", '"$@" & wait', "sh", *APP)
    pid = int((app / "pid").read_text())
    getattr(app, end)()
    wait_for(lambda: is_gone(pid))


def test_its_death_unmounts(app):
    app.expected_warnings.append("exited")
    os.kill(int((app / "pid").read_text()), signal.SIGKILL)
    app.wait_for_exit()
    assert mounts.find(str(app.path)) is None


@pytest.mark.parametrize(
    ("script", "cause"), [("exit 3", "exited with code 3"), ("sleep 60", "did not answer")]
)
def test_a_failed_start_shows_the_output(tmp_path, script, cause):
    command = "sh", "-c", f"echo oh no >&2; {script}"
    result = brainfs("httpfs", tmp_path / "m", "--state-dir", tmp_path / "s", "--", *command)
    assert result.returncode == 1
    assert cause in result.stderr
    assert "\n  oh no" in result.stderr


@pytest.mark.parametrize("form", [["-mount", "{}"], ["-mount={}"]])
def test_httpfs_own_form_stays_in_the_foreground(tmp_path, form):
    path = tmp_path / "mnt"
    command = [*BRAINFS, "httpfs", *(word.format(path) for word in form), APP[0], "-B", APP[1]]
    process = subprocess.Popen(command, env=clean_env(XDG_STATE_HOME=tmp_path))
    try:
        wait_for((path / "hello").exists)
        assert process.poll() is None
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
        assert mounts.find(str(path)) is None
    finally:
        process.kill()
        force_unmount(path)
