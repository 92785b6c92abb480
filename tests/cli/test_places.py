"""Sandboxes, namespaces, lean builds of Python, and a daemon that crashes."""

import os
import signal
import subprocess
import sys

import pytest

from brainfs.daemon import mounts
from brainfs.daemon.state import is_occupied
from tests.support import backends
from tests.support.mounts import Mount, clean_env, complaint, doctor, needs_root, starting_with
from tests.support.servers import BRAINFS, ROOT, OwnServer, free_port

# It takes away the right to mount, from root and from fusermount3, and leaves /dev/fuse.
SANDBOX = ["setpriv", "--no-new-privs", *(["--bounding-set=-sys_admin"] * (os.getuid() == 0))]


@pytest.fixture
def local(tmp_path):
    return backends.on_disk(tmp_path / "home")


LEAN = "import os\nfor n in ('memfd_create', 'pidfd_open', 'RWF_NOWAIT'): vars(os).pop(n, None)"


def test_a_python_without_the_newer_system_calls_serves(tmp_path):
    server = OwnServer(tmp_path / "serve")
    server.env |= starting_with(LEAN, tmp_path)
    with server:
        brain, files = server.new_brain(), {"small": b"x", "large": bytes(2_000_000)}
        for path, data in files.items():
            brain.put(path, data)
        assert brain.files() == files


def test_a_python_without_the_newer_system_calls_mounts(local, mount_of, tmp_path):
    local.env |= starting_with(LEAN, tmp_path)
    mount = mount_of(local)
    mount.sh("echo x > f")
    assert mount.unmount().stderr == ""
    assert local.brain.files() == {"f": b"x\n"}


def test_a_note_goes_through_a_mount_and_serve(mount_of, tmp_path):
    with OwnServer(tmp_path / "serve") as server:
        backend = backends.on_server(server)
        backend.brain.put("theirs.md", b"apples\n")
        mount = mount_of(backend, kind=Mount)
        mount.sh("sed s/apples/pears/ theirs.md > ours.md")
        assert mount.run("sync").returncode == 0
        assert backend.brain.files() == {"theirs.md": b"apples\n", "ours.md": b"pears\n"}
        assert "ours.md" in mount.run("log").stdout
        assert mount.unmount().stderr == ""


@pytest.mark.parametrize("mode", [[], ["--foreground"]])
def test_a_mount_that_fails_says_one_line(tmp_path, mode):
    env, path = clean_env(JB_HOME=tmp_path, XDG_STATE_HOME=tmp_path), tmp_path / "mnt"
    nowhere = f"http://127.0.0.1:{free_port()}"
    assert "cannot reach" in complaint("mount", "b", path, "--url", nowhere, *mode, env=env)
    assert "add --create" in complaint("mount", "b", path, *mode, env=env)
    assert "is not empty" in complaint("mount", "b", ROOT, *mode, env=env)


def test_doctor_tries_to_mount(tmp_path):
    env = clean_env(JB_HOME=tmp_path, XDG_STATE_HOME=tmp_path, TMPDIR=tmp_path, HOME=tmp_path)

    def run(*command):
        return subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)

    assert "ok    FUSE is usable" in run(*BRAINFS, "doctor").stdout
    confined = doctor(env=env, within=SANDBOX)
    assert (confined.returncode, "FUSE is usable" in confined.stdout) == (1, False)
    assert "FAIL  FUSE may not mount here" in confined.stdout
    assert os.listdir(tmp_path) == []
    refused = run(*SANDBOX, *BRAINFS, "mount", "b", tmp_path / "mnt", "--create")
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)
    assert "not permitted" in refused.stderr
    (file := tmp_path / ".config/brainfs/mounts.toml").parent.mkdir(parents=True)
    file.write_text('[[attach]]\nbrain = "b"\npath = "~/notes"\n')
    spared = doctor(env=env, within=SANDBOX)
    assert (spared.returncode, "ok    attached folders need no FUSE" in spared.stdout) == (0, True)
    (warning,) = (line for line in spared.stdout.splitlines() if "remembered" in line)
    assert warning.startswith("warn") and warning.endswith("'brainfs up' starts it")


@needs_root
def test_unmount_from_another_pid_namespace(local, mount_of):
    mount = mount_of(local)
    mount.sh("echo x > f")
    command = ["unshare", "--pid", "--fork", *BRAINFS, "unmount", mount.path]
    result = subprocess.run(command, env=mount.env, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr) == (0, "")
    assert (mounts.find(str(mount.path)), is_occupied(mount.state)) == (None, False)
    mount.wait_for_exit()  # A process lets go of its locks a moment before it ends.
    assert local.brain.files() == {"f": b"x\n"}


CRASH = """
import signal, trio
from brainfs.mount.fuse.echo import Echo

async def watch_folders(self):
    with trio.open_signal_receiver(signal.SIGUSR1) as signals:
        await anext(signals)
    raise {}

Echo.watch_folders = watch_folders
"""


@pytest.mark.parametrize("error", ["ZeroDivisionError('oops')", "OSError('oops')"])
def test_a_crash_leaves_its_traceback_in_the_log(local, mount_of, tmp_path, error):
    local.env |= starting_with(CRASH.format(error), tmp_path)
    mount = mount_of(local)
    mount.expected_warnings.append("the daemon has crashed")
    mount.sh("ls")
    mount.kill(signal.SIGUSR1)
    assert "in watch_folders" in mount.log()
    assert f"{error.partition('(')[0]}: oops" in mount.log()
    assert mounts.find(str(mount.path)) is None


def test_so_does_a_fatal_signal(local, mount_of, tmp_path):
    no_core = "import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0))"
    local.env |= starting_with(no_core, tmp_path)
    mount = mount_of(local)
    mount.kill(signal.SIGSEGV)
    assert "Segmentation fault" in mount.log()
    assert "in run_daemon" in mount.log()


@pytest.mark.parametrize("listing", ["/proc/self/fd", "/nonexistent"])
def test_a_daemon_lets_go_of_what_it_inherited(listing):
    script = (
        "import os, sys; from brainfs.system import descriptors;"
        f"descriptors._LISTING = {listing!r}; own = os.open('/', os.O_RDONLY);"
        "descriptors.drop_inherited(); os.fstat(own);"
        "sys.exit(2 * os.path.exists(f'/dev/fd/{sys.argv[1]}'))"
    )
    with open(os.devnull) as held:
        command = [sys.executable, "-c", script, str(held.fileno())]
        assert subprocess.run(command, pass_fds=[held.fileno()], env=clean_env()).returncode == 0
