"""Installing, `mount -t`, fstab and other users, in a mount namespace that leaves no trace."""

import os
import plistlib
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.mounts import clean_env, needs_root, sh
from tests.support.servers import ROOT

COMMAND = Path(sys.executable).with_name("brainfs")
PREAMBLE = r"""
set -e
for target in /usr/sbin /usr/local; do
    mkdir -p "$T/upper$target" "$T/work$target"
    mount -t overlay -o "lowerdir=$target,upperdir=$T/upper$target,workdir=$T/work$target" x $target
done
# /dev/fuse as distributions have it, open to everyone.
mkdir "$T/dev"; mount -t tmpfs x "$T/dev"; mknod -m 666 "$T/dev/fuse" c 10 229
mount --bind "$T/dev/fuse" /dev/fuse
"$ROOT/packaging/install.sh" --command "$COMMAND" > /dev/null
trap 'umount -l "$T/mnt" "$T/own/mnt" 2> /dev/null || true' EXIT
mkdir "$T/mnt"; cd "$T"
stranger() { setpriv --reuid 54321 --regid 54321 --clear-groups "$@"; }
# The same, but able to read a Python that is installed in root's home.
user() { stranger --inh-caps +dac_read_search --ambient-caps +dac_read_search "$@"; }
"""


@pytest.fixture
def machine():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)

        def run(script, **variables):
            command = shlex.join(["unshare", "--mount", "bash", "-c", PREAMBLE + script])
            places = {"T": folder, "ROOT": ROOT, "COMMAND": COMMAND, "HOME": folder}
            return sh(command, "/", **places, **variables).stdout.replace(folder, "")

        yield run


@needs_root
def test_mount_t_and_fstab(machine, server):
    brain = server.new_brain()
    output = machine(
        """
        mkdir "$BRAIN"; mount -t brainfs -o "url=$URL,_netdev" "$BRAIN" mnt
        echo one > mnt/f; sync mnt/f; umount mnt
        options=url=$URL,ro,allow_other,uid=7,gid=8,umask=027,_netdev,nofail
        echo "$BRAIN $T/mnt brainfs $options 0 0" > fstab
        rmdir "$BRAIN"
        mount --fstab fstab -a; mount --fstab fstab -a
        findmnt -no FSTYPE mnt; cat mnt/f; stat -c '%u %g %a' mnt mnt/f; touch mnt/g 2>&1 || true
        brainfs unmount mnt
        """,
        URL=server.url,
        BRAIN=brain.name,
    )
    assert output.splitlines() == [
        *("fuse.brainfs", "one", "7 8 750", "7 8 640"),
        "touch: cannot touch 'mnt/g': Read-only file system",
    ]
    assert brain.files() == {"f": b"one\n"}


@needs_root
def test_mount_t_takes_a_folder(machine):
    script = """
        mkdir -p some/notes; echo one > some/notes/f
        mount -t brainfs "$T/some/notes" mnt; cat mnt/f; brainfs unmount mnt
    """
    assert machine(script) == "one\n"


@needs_root
def test_the_flags_of_mount_and_a_remount(machine):
    script = """
        exec 2>&1; mkdir -p some/notes; echo one > some/notes/f
        others=dirsync,nodiratime,nolazytime,noiversion,nomand,silent,strictatime,suid,dev
        mount -t brainfs -o "sync,nosymfollow,$others" "$T/some/notes" mnt
        (echo two; cat some/notes/g >&2) > mnt/g
        ln -s f mnt/link; readlink mnt/link; cat mnt/link || true
        mount -o remount,ro mnt; touch mnt/h || true; findmnt -no VFS-OPTIONS mnt
        mount -o remount,rw,async,symfollow,cache_ttl=5 mnt; touch mnt/h; cat mnt/link
        findmnt -no OPTIONS mnt | cut -d, -f1-5
        brainfs unmount mnt; mount -t brainfs -o ro "$T/some/notes" mnt
        mount -o remount,rw mnt || true; brainfs unmount mnt
    """
    assert machine(script).splitlines() == [
        *("two", "f", "cat: mnt/link: Too many levels of symbolic links"),
        "touch: cannot touch 'mnt/h': Read-only file system",
        "ro,nosuid,nodev,relatime,nosymfollow",
        "brainfs: warning: a remount changes only the kernel's flags; "
        "other options stay as they were mounted",
        *("one", "rw,nosuid,nodev,relatime,user_id=0"),
        "brainfs: /mnt was mounted read-only; unmount it, and mount it again",
    ]


@needs_root
def test_mounting_in_another_namespace(machine):
    script = """
        mkdir -p some/notes; echo one > some/notes/f
        coproc unshare --mount sh -c 'echo; read _; cat mnt/f; brainfs unmount mnt; echo done; cat'
        read <&"${COPROC[0]}"
        mount -N "$COPROC_PID" -t brainfs "$T/some/notes" "$T/mnt"; ls mnt
        echo >&"${COPROC[1]}"; head -2 <&"${COPROC[0]}"
        brainfs mount-helper b mnt -N some/notes/f 2>&1 || true
    """
    assert machine(script) == "one\ndone\nbrainfs: some/notes/f: not a mount namespace\n"


def test_the_launchd_job_runs_up_with_the_secrets(tmp_path):
    job = plistlib.loads((ROOT / "packaging/brainfs.up.plist").read_bytes())
    assert job["Label"] == "brainfs.up" and job["RunAtLoad"] and job["AbandonProcessGroup"]
    for folder in (".local/bin", "Library/Logs", "Library/Application Support/brainfs"):
        (tmp_path / folder).mkdir(parents=True)
    (command := tmp_path / ".local/bin/brainfs").write_text('#!/bin/sh\necho "$1" $AWS_REGION\n')
    command.chmod(0o755)
    env = {"HOME": str(tmp_path), "PATH": "/usr/bin:/bin:/usr/sbin:/sbin"}
    subprocess.run(job["ProgramArguments"], env=env, check=True)
    (tmp_path / "Library/Application Support/brainfs/up.env").write_text("AWS_REGION=here\n")
    subprocess.run(job["ProgramArguments"], env=env, check=True)
    assert (tmp_path / "Library/Logs/brainfs-up.log").read_text() == "up\nup here\n"


@needs_root
def test_a_second_user_is_refused_and_then_admitted(machine):
    output = machine(
        """
        exec 2>&1
        brainfs mount b mnt --create > /dev/null
        echo open > mnt/f; (umask 077; echo shut > mnt/private)
        stranger cat mnt/f || true
        brainfs unmount mnt; brainfs mount b mnt -o allow_other > /dev/null
        stranger cat mnt/f mnt/private || true
        stranger touch mnt/g || true
        chmod 777 mnt; stranger sh -c 'echo x > mnt/g; chmod 600 mnt/g'; stat -c '%u %a' mnt/g
        user brainfs status mnt || true
        stranger ls /run/brainfs || true
        brainfs unmount mnt
        """
    )
    assert output.splitlines() == [
        "cat: mnt/f: Permission denied",
        "open",
        "cat: mnt/private: Permission denied",
        "touch: cannot touch 'mnt/g': Permission denied",
        "54321 600",
        "brainfs: /mnt was mounted by user 0; only they control it",
        "ls: cannot open directory '/run/brainfs': Permission denied",
    ]


@needs_root
def test_an_ordinary_user_mounts_recovers_and_unmounts(machine):
    output = machine(
        """
        mkdir own; chown 54321 own; export HOME=$T/own
        (cat /etc/passwd; echo "tester:x:54321:54321::$HOME:/bin/sh") > passwd
        mount --bind passwd /etc/passwd
        user brainfs mount b own/mnt --create
        stranger sh -c 'echo kept > own/mnt/f'
        kill -KILL $(user brainfs status own/mnt --json | sed -n 's/.*"pid": //p' | tr -d ,)
        until user brainfs status own/mnt 2>&1 | grep -q died; do sleep 0.1; done
        user brainfs mount b own/mnt > /dev/null; user brainfs unmount own/mnt
        cat own/.jeffs-brain/brains/b/f
        chmod 600 /dev/fuse; user brainfs mount b own/mnt 2>&1 | cut -d';' -f1-2 || true
        mount -t tmpfs x /dev; brainfs mount b mnt 2>&1 | cut -d';' -f1; umount /dev
        """
    )
    assert output.splitlines() == [
        "mounted b from /own/.jeffs-brain/brains/b at /own/mnt",
        "kept",
        "brainfs: FUSE is closed to this user; run 'sudo chmod 666 /dev/fuse', its usual mode",
        "brainfs: FUSE is missing: there is no /dev/fuse",
    ]


@needs_root
def test_uninstalling_leaves_no_file(machine):
    script = '"$ROOT/packaging/install.sh" --uninstall > /dev/null; find upper ! -type d'
    assert machine(script) == ""


@needs_root
def test_with_a_prefix_it_touches_nothing_outside(machine):
    script = """
        outside() { find upper -type f -printf '%p %i %C@\\n' | sort; }
        outside > before
        "$ROOT/packaging/install.sh" --prefix X --command "$COMMAND" > /dev/null
        ls X/sbin; outside | cmp - before
        "$ROOT/packaging/install.sh" --prefix X --uninstall > /dev/null
        find X ! -type d; outside | cmp - before
    """
    assert machine(script) == "mount.brainfs\nmount.fuse.brainfs\n"


@pytest.mark.parametrize(
    "unit", ["brainfs@.service:brainfs@my-notes", "brainfs-serve", "brainfs-up"]
)
def test_the_units_verify(tmp_path, unit):
    command = f'systemd-analyze --user --man=no verify "{ROOT}/packaging/{unit}.service"'
    result = sh(command, tmp_path, XDG_RUNTIME_DIR=tmp_path)
    assert "brainfs" not in result.stdout + result.stderr


@pytest.mark.parametrize(
    "script",
    [
        "source brainfs.bash; COMP_WORDS=(brainfs unm) COMP_CWORD=1; "
        "_brainfs_completion brainfs; echo $COMPREPLY",
        "fish --no-config -c 'source brainfs.fish; complete -C \"brainfs unm\"'",
        "zsh -fc 'compdef() { :; }; _describe() { print -l ${(P)3}; }; "
        "words=(brainfs unm) CURRENT=2; source ./brainfs.zsh'",
    ],
    ids=["bash", "fish", "zsh"],
)
def test_completions(script, tmp_path):
    path = f"{COMMAND.parent}:{os.environ['PATH']}"
    assert sh(script, ROOT / "packaging/completions", PATH=path, HOME=tmp_path).stdout.startswith(
        "unmount"
    )


def test_a_built_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--target",
            tmp_path / "site",
            ROOT,
        ],
        check=True,
    )
    env = clean_env(
        JB_HOME=tmp_path / "home", XDG_STATE_HOME=tmp_path, PYTHONPATH=tmp_path / "site"
    )
    script = """
        trap 'fusermount3 -uzq mnt || true' EXIT
        "$0" -c 'import brainfs; print(brainfs.__file__)'
        site/bin/brainfs mount b mnt --create >&2; echo x > mnt/f; site/bin/brainfs unmount mnt
        cat home/brains/b/f
    """
    output = subprocess.check_output(
        ["bash", "-ec", script, sys.executable], cwd=tmp_path, env=env, text=True
    )
    assert output == f"{tmp_path}/site/brainfs/__init__.py\nx\n"
