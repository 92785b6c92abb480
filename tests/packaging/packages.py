"""The packages in dist/, installed as a user would. `packaging/test-packages.sh` runs this.

Each script runs in namespaces of its own, so its mounts and its daemons end with it.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from brainfs import __version__
from tests.support.mounts import sh
from tests.support.servers import ROOT

pytestmark = pytest.mark.timeout(600)

ALONE = ["unshare", "--mount", "--pid", "--kill-child", "--mount-proc"]
BASH = ["bash", "-e", "-o", "pipefail", "-c"]
USER = ["setpriv", "--reuid", "54321", "--regid", "54321", "--clear-groups"]
PATH = "/usr/sbin:/usr/bin"
# What a boot or a container's runtime would add.
ENTER = """
mount -t proc proc proc; mount -t tmpfs dev dev
mknod -m 666 dev/null c 1 3; mknod -m 666 dev/urandom c 1 9; mknod -m 666 dev/fuse c 10 229
ln -s /proc/self/fd dev/fd; ln -s /proc/self/mounts etc/mtab; cp /etc/resolv.conf /etc/hosts etc
exec chroot . "$@"
"""


def run(*command, cwd="/", env=None):
    done = subprocess.run(
        command, cwd=cwd, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def built(pattern):
    return max((ROOT / "dist").glob(pattern.format(__version__)), key=os.path.getmtime)


@pytest.fixture
def debian():
    """A clean Debian root, with the user ann. Unlike `tmp_path`, it is open to her."""
    with tempfile.TemporaryDirectory() as folder:
        run("tar", "-xf", ROOT / ".tools/debian.tar", "-C", folder)
        run("chroot", folder, "useradd", "--create-home", "--uid", "54321", "ann")
        sh("! ls usr/bin/*cc && ! ls usr/bin/pip* && ! ls usr/lib/*/libfuse*", folder)
        yield Path(folder)


def as_root_of(root, script):
    """Run `script` in `root`, where `ann COMMAND` runs one as that user."""
    ann = f'ann() {{ HOME=/home/ann {shlex.join(USER)} "$@"; }}\n'
    enter = f"mount --bind {root} {root}; cd {root}\n{ENTER}"
    env = {"PATH": PATH, "HOME": "/root", "DEBIAN_FRONTEND": "noninteractive"}
    return run(*ALONE, *BASH, enter, "enter", *BASH, ann + script, env=env).splitlines()


def shipped():
    """The name of each unit, man page and completion in the checkout."""
    patterns = ("*.service", "*.[1-8]", "completions/*")
    return {file.name for pattern in patterns for file in (ROOT / "packaging").glob(pattern)}


def test_lintian_finds_no_error():
    assert "E:" not in run("lintian", "--fail-on", "error", built("brainfs_{}_*.deb"))


def test_the_deb_has_every_system_file_and_every_licence(tmp_path):
    run("dpkg-deb", "--extract", built("brainfs_{}_*.deb"), tmp_path)
    found = sh(
        "cd usr; ls lib/systemd/user share/{man/*,bash*/*,zsh/vendor*,fish/vendor*}", tmp_path
    ).stdout.replace(".gz", "")
    renamed = {"brainfs.bash": "brainfs", "brainfs.zsh": "_brainfs"}
    assert {renamed.get(name, name) for name in shipped()} <= set(found.split())

    notice = (tmp_path / "usr/share/doc/brainfs/copyright").read_text()
    [site] = tmp_path.glob("usr/lib/brainfs/lib/*/site-packages")
    unnamed = [info.name for info in site.glob("*.dist-info") if f"/{info.name}/" not in notice]
    assert unnamed == [f"brainfs-{__version__}.dist-info"]
    assert list(tmp_path.glob("usr/share/doc/brainfs/pyfuse3-*.tar.gz"))


def test_the_deb_installs_mounts_upgrades_and_goes(debian):
    # An earlier package, with a module that this one has dropped.
    sh(
        """
        cp "$DEB" new.deb; dpkg-deb --raw-extract new.deb old
        sed -i 's/^Version: .*/Version: 0.2.9/' old/DEBIAN/control
        cd old/usr/lib/brainfs/lib/*/site-packages/brainfs
        sed -i 's/^__version__.*/__version__ = "0.2.9"/' __init__.py
        mkdir dropped; touch dropped/__init__.py
        cd -; dpkg-deb -Znone --build old old.deb; rm -r old
        """,
        debian / "tmp",
        DEB=built("brainfs_{}_*.deb"),
    )
    script = """
        exec 2>&1
        log=$(apt-get update 2>&1; apt-get install -y --no-install-recommends /tmp/old.deb 2>&1) ||
            { echo "$log"; exit 1; }
        command -v cc || true
        cd /home/ann
        ann brainfs mount notes brain --create --remember > /dev/null
        ann sh -c 'echo otters > brain/one.md'
        ann brainfs sync brain

        dpkg --install /tmp/new.deb > /dev/null
        ann brainfs --version; ann sh -c 'echo seals > brain/two.md'
        ann brainfs unmount brain || ann fusermount3 -u /home/ann/brain
        ann brainfs up
        ann brainfs search 'otters ottres' brain 2> /dev/null
        ann brainfs log brain | grep -c '[.]md'
        ann brainfs unmount brain
        find /usr/lib/brainfs -name dropped
        for type in py pyc; do find /usr/lib/brainfs -name "*.$type" | wc -l; done | uniq | wc -l
        /usr/lib/brainfs/bin/python -c 'if 1:
            import Stemmer, brainfs.server.run
            from botocore import auth, awsrequest, credentials
            import brainfs.stores.k2v.store
            request = awsrequest.AWSRequest("GET", "http://127.0.0.1/")
            auth.SigV4Auth(credentials.Credentials("a", "b"), "k2v", "garage").add_auth(request)'

        mkdir /srv/team; echo walruses > /srv/team/three.md
        mount -t brainfs /srv/team /mnt; findmnt -no FSTYPE /mnt; cat /mnt/three.md
        brainfs unmount /mnt

        state() { find /home /root /srv -type f -exec md5sum {} + | sort; }
        state > /tmp/state; dpkg --purge brainfs > /dev/null; state | cmp - /tmp/state
        find /usr /etc /var -name '*brainfs*'
        cat .jeffs-brain/brains/notes/*.md
    """
    assert as_root_of(debian, script) == [
        f"brainfs {__version__}",
        "brainfs: the daemon of /home/ann/brain is of another version of brainfs; stop it and "
        "start it again, which keeps its unsent changes. "
        "To stop it, run: fusermount3 -u /home/ann/brain",
        "mounted notes from /home/ann/.jeffs-brain/brains/notes at /home/ann/brain",
        *("brain/one.md:1:otters", "2"),
        "1",  # There are as many compiled modules as sources.
        *("fuse.brainfs", "walruses"),
        *("otters", "seals"),
    ]


def test_the_archive_attaches_in_a_sandbox(debian):
    run("tar", "-xf", built("brainfs-{}-*.tar.gz"), "-C", debian / "opt")
    script = """
        exec 2>&1; cd; id -un
        /opt/brainfs-*/install.sh
        mkdir -p .jeffs-brain/brains/team; echo theirs > .jeffs-brain/brains/team/theirs.md
        brainfs serve > log 2>&1 &
        export JB_ENDPOINT=http://127.0.0.1:8080
        until brainfs list > /dev/null 2>&1; do kill -0 $!; sleep 0.2; done
        brainfs attach team notes > /dev/null; brainfs sync notes; cat notes/theirs.md
        echo ours > notes/ours.md; brainfs sync notes; cat .jeffs-brain/brains/team/ours.md
        brainfs search ours notes; brainfs detach notes
        brainfs mount team brain || echo $?
        find .local/share -type f | wc -l
        /opt/brainfs-*/install.sh --uninstall
        find .local -path .local/state -prune -o ! -type d -print
    """
    home = debian / "home/ann"
    sandbox = ["bwrap", "--unshare-all", "--die-with-parent", "--ro-bind", debian, "/"]
    sandbox += ["--dev", "/dev", "--proc", "/proc", "--tmpfs", "/tmp", "--bind", home, "/home/ann"]
    env = {"PATH": f"/home/ann/.local/bin:{PATH}", "HOME": "/home/ann"}
    assert run(*USER, *sandbox, *BASH, script, env=env).splitlines() == [
        "ann",
        "This brainfs cannot mount here, but all else works. 'brainfs doctor' says why.",
        "installed /home/ann/.local/bin/brainfs",
        *("theirs", "ours", "notes/ours.md:1:ours"),
        "brainfs: FUSE is missing: there is no /dev/fuse; run 'sudo modprobe fuse', or give the "
        "container '--device /dev/fuse'; or use 'brainfs attach', which needs no FUSE",
        *("1", str(len(shipped()))),
        "removed brainfs from /home/ann/.local; brains and journals are untouched",
    ]


def mounts_a_brain(folder):
    script = """
        bin/brainfs mount b mnt --create >&2; findmnt -no FSTYPE mnt
        echo kept > mnt/f; bin/brainfs unmount mnt; cat .jeffs-brain/brains/b/f
    """
    said = run(*ALONE, *BASH, script, cwd=folder, env={"PATH": PATH, "HOME": str(folder)})
    return said == "fuse.brainfs\nkept\n"


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("archive")
    run("tar", "-xf", built("brainfs-{}-*.tar.gz"), "-C", folder, "--strip-components", "1")
    return folder


def test_the_archive_mounts_where_it_can_and_spares_what_it_cannot_replace(archive, tmp_path):
    sh('"$FROM/install.sh" --prefix .', tmp_path, FROM=archive, PATH=PATH)
    script = 'cp -rl "$FROM" unfit; rm unfit/wheels/msgspec*; unfit/install.sh --prefix .'
    refused = sh(script, tmp_path, check=False, FROM=archive, PATH=PATH)
    assert refused.returncode == 1
    assert "the wheels do not fit Python 3." in refused.stderr
    assert "This archive is for CPython" in refused.stderr
    assert mounts_a_brain(tmp_path)


@pytest.fixture(scope="module")
def installers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installers")
    run(sys.executable, "-m", "pip", "install", "--target", folder, "pipx", "uv")
    return folder


INSTALLS = {
    "pip": '/usr/bin/python3 -m venv .; bin/pip install --no-compile "$0"',
    "pipx": f'PYTHONPATH=$1 {sys.executable} -m pipx install --python /usr/bin/python3 "$0"',
    "uv": '"$1/bin/uv" tool install --python /usr/bin/python3 "$0"',
}


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize("tool", INSTALLS)
def test_pythons_own_installers(tool, source, installers, archive, tmp_path):
    """The git URL gives the last commit. The archive's pyfuse3 saves compiling it each time."""
    what = built("brainfs-{}-*.whl") if source == "wheel" else f"git+{ROOT.as_uri()}"
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env |= dict.fromkeys(("PIP_FIND_LINKS", "UV_FIND_LINKS"), str(archive / "wheels"))
    env |= dict.fromkeys(("PIPX_BIN_DIR", "UV_TOOL_BIN_DIR"), str(tmp_path / "bin"))
    env |= dict.fromkeys(("PIPX_HOME", "PIPX_MAN_DIR", "UV_TOOL_DIR"), str(tmp_path / "tools"))
    run(*BASH, INSTALLS[tool], what, installers, cwd=tmp_path, env=env)
    assert mounts_a_brain(tmp_path)
