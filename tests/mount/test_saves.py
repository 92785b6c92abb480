"""A save is merged only with changes that its writer cannot have seen."""

import json
import subprocess
import sys
import time
from pathlib import Path

import pytest

from brainfs.mount.drafts import HELD_OPEN_PERIOD
from tests.support.mounts import agent, tree
from tests.support.servers import wait_for

SEQ = b"1\n2\n3\n4\n5\n"
# `theirs TEXT` has the agent store it, and goes on once the mount shows that, without reading it.
TOOLS = r"""
theirs() {
    printf "$1" | put n.md
    until [ $(stat -c %s n.md) = $(printf "$1" | wc -c) ]; do sleep .02; done
}
export -f theirs
# Told that the file has changed since it was read, the person answers "y".
edit() {
    echo yyy | SHELL=bash vim -u NONE -N -i NONE -T dumb --not-a-term -X \
        --cmd "set backupskip= writebackup directory=$T//" "$@" n.md
}
FIVE='1\n2\n3\n4\nFIVE\n'
export FIVE
"""


@pytest.fixture
def run(via, remote, tmp_path):
    """Runs a script beside an agent, and returns what the brain and the mount then agree on."""

    def run(script, *options):
        run.mount = mount = via(*options, **{"n.md": SEQ})
        (tmp_path / "outside").mkdir()
        mount.sh(f"{TOOLS}\n{script}", T=tmp_path / "outside", **agent(remote))
        mount.sync()
        wait_for(lambda: tree(mount.path) == remote.files())
        return remote.files()

    return run


PUT_BACK = {
    "vim": """edit -c "call system('theirs \\"\\"')" -c wq""",
    "cp": "cp n.md $T/bak; theirs ''; cp $T/bak n.md",
    "cp over an addition": r"cp n.md $T/bak; theirs '1\n2\n3\n4\n5\n6\n'; cp $T/bak n.md",
    "mv": "cp n.md bak; theirs ''; mv bak n.md",
    "a shell": 'text=$(cat n.md); theirs "$FIVE"; echo "$text" >n.md',
    "an older version than the one read": (
        r"cp n.md $T/bak; theirs '0\n1\n2\n3\n4\n5\n'; cat n.md; theirs '0\n1\n2\n3\n4\n5\n6\n';"
        "cp $T/bak n.md"
    ),
    "after a save that is merged": (
        'cp n.md $T/bak; theirs "$FIVE"; sed s/1/x/ $T/bak >n.md; cp $T/bak n.md'
    ),
    "one program": (
        f"{sys.executable} -c 'import os, shutil, subprocess; shutil.copy(*os.sys.argv[1:]);"
        """subprocess.run(["bash", "-c", "theirs x"]); os.replace(*os.sys.argv[:0:-1])' n.md bak"""
    ),
    "git": (
        "export GIT_DIR=$T/git GIT_WORK_TREE=.; git init -q; git add .;"
        r"git -c user.name=a -c user.email=a@b commit -qm1; theirs '1\n2\n3\n4\n5\n6\n';"
        'git reset -q --hard; sync .; [ -z "$(git status --porcelain)" ]'
    ),
}


@pytest.mark.parametrize("how", PUT_BACK)
def test_an_earlier_version_is_put_back(run, how):
    assert run(PUT_BACK[how]) == {"n.md": SEQ}


def test_the_version_that_was_read_is_put_back_without_history(run):
    assert run(PUT_BACK["cp"], "-o", "history=0") == {"n.md": SEQ}


@pytest.mark.parametrize("between", ["sync .", "true", "sleep .08"])
def test_saving_the_same_bytes_twice_overrides_the_merge(run, between):
    save = 'echo "$text" >n.md'
    script = f'text=$(sed s/1/x/ n.md); theirs "$FIVE"; {save}; {between}; {save}'
    assert run(script) == {"n.md": b"x\n2\n3\n4\n5\n"}


NO_PUT_BACK = {
    "a filter that changes nothing": (
        """AGENT="$(declare -f theirs); theirs '$FIVE'" sed -i '1e bash -c "$AGENT"' n.md""",
        b"1\n2\n3\n4\nFIVE\n",
    ),
    "an earlier version with more after it": (
        'cp n.md $T/bak; theirs "$FIVE"; { cat $T/bak; echo mine; } >n.md',
        b"1\n2\n3\n4\nFIVE\nmine\n",
    ),
    "an edit through a copy": (
        'sed s/1/mine/ n.md >$T/t; theirs "$FIVE"; cp $T/t n.md',
        b"mine\n2\n3\n4\nFIVE\n",
    ),
    "a program that wrote, and never read": (
        r"""printf '0\n2\n3\n4\n5\n' >n.md; sync .; theirs '0\n2\n3\n4\nFIVE\n'
        printf 'mine\n2\n3\n4\n5\n' >n.md""",
        b"mine\n2\n3\n4\nFIVE\n",
    ),
    "a child in a session of its own read": (
        'text=$(setsid -w sed s/1/mine/ n.md); theirs "$FIVE"; echo "$text" >n.md',
        b"mine\n2\n3\n4\nFIVE\n",
    ),
}


@pytest.mark.parametrize("how", NO_PUT_BACK)
def test_a_line_that_was_not_seen_is_kept(run, how):
    script, expected = NO_PUT_BACK[how]
    assert run(script) == {"n.md": expected}


def test_a_change_that_the_mount_never_showed_survives_an_unchanged_save(via, remote, proxy):
    mount = via(n=SEQ)
    text = (mount / "n").read_bytes()
    proxy.stop()
    remote.append("n", b"6\n")
    (mount / "n").write_bytes(text)
    proxy.start()
    mount.sync()
    assert remote.files() == {"n": SEQ + b"6\n"}


SEEN = {
    "a shell's own jobs": "set -m; read -r x <n.md; sed -i s/3/x/ n.md; cat n.md; echo new >n.md",
    "a job read": 'set -m; read -r x <n.md; theirs "$FIVE"; cat n.md; echo new >n.md',
    "a grandchild read": (
        """read -r x <n.md; theirs "$FIVE"; setsid -w sh -c 'cat n.md; true'; echo new >n.md"""
    ),
    "a search read": (
        'set -m; read -r x <n.md; theirs "$FIVE"; for i in $(seq 150); do echo >f$i; done;'
        "grep -q nothing f* n.md || rm f*; echo new >n.md"
    ),
    "a copy of another text": 'cat n.md; theirs "$FIVE"; echo new >$T/t; cp $T/t n.md; true',
    "its own edit between": "sed -n s/1/new/p n.md >t; sed -i s/5/x/ n.md; cat n.md; mv t n.md",
}


@pytest.mark.parametrize("how", SEEN)
def test_a_line_that_was_seen_and_removed_stays_removed(run, how):
    assert run(SEEN[how]) == {"n.md": b"new\n"}


BACKUPS = ["backupdir=$T", "backupdir=$T// backupcopy=yes", "backupdir=. backupcopy=yes bex=.bak"]
THEIRS = """-c 'call system("theirs \\"$FIVE\\"")'"""


@pytest.mark.parametrize("backup", BACKUPS)
def test_an_editors_read_for_a_backup_is_not_seeing(run, backup):
    script = f'edit --cmd "set {backup}" -c 1s/1/mine/ {THEIRS} -c wq'
    assert run(script) == {"n.md": b"mine\n2\n3\n4\nFIVE\n"}


@pytest.mark.parametrize("backup", [*BACKUPS, "nowritebackup"])
def test_an_editors_reload_is_seeing(run, backup):
    script = f"edit --cmd \"set {backup}\" {THEIRS} -c 'e!' -c 1s/1/mine/ -c 5s/FIVE/5/ -c wq"
    assert run(script) == {"n.md": b"mine\n2\n3\n4\n5\n"}


def replaced(mount):
    return [alert for alert in mount.status()["alerts"] if alert["kind"] == "replaced"]


@pytest.mark.parametrize("options", [(), ("-o", "noprefetch")])
@pytest.mark.parametrize("how", ["cp $T/bak n.md", "cp $T/bak t; mv t n.md"])
def test_words_that_nobody_read_are_listed_when_a_save_replaces_them(run, remote, how, options):
    assert run(f'cp n.md $T/bak; theirs "$FIVE"; {how}', *options) == {"n.md": SEQ}
    (alert,) = wait_for(lambda: replaced(run.mount))
    run.mount.sh(alert["command"], **agent(remote))
    run.mount.sync()
    assert remote.files() == {"n.md": b"1\n2\n3\n4\nFIVE\n"}


@pytest.mark.parametrize(
    "script",
    [
        'theirs "$FIVE"; read -r x <n.md; echo new >n.md',
        "cp n.md $T/bak; theirs ''; cp $T/bak n.md",
        "sed -i 1d n.md; sync .; set -m; /bin/echo new >n.md",
    ],
)
def test_a_save_that_replaces_no_unread_words_is_not_listed(run, script):
    run(script)
    assert run.mount.run("log").returncode == 0
    assert replaced(run.mount) == []


def test_the_log_marks_a_merged_save_and_has_the_bytes_as_written(run, remote):
    run('text=$(sed s/1/mine/ n.md); theirs "$FIVE"; echo "$text" >n.md')
    changes = [json.loads(line) for line in run.mount.run("log", "--json").stdout.splitlines()]
    assert changes[0]["action"] == "merge"
    run.mount.sh(f"brainfs restore n.md --version {changes[0]['written'][0]}", **agent(remote))
    run.mount.sync()
    assert remote.files() == {"n.md": b"mine\n2\n3\n4\n5\n"}


@pytest.mark.parametrize(
    "first", [Path.stat, Path.unlink, lambda path: path.rename(f"{path}~")], ids=["", "rm", "mv"]
)
def test_anothers_sync_sends_no_half_of_a_save(backend, mount_of, brain, first):
    brain.put("n.md", SEQ)
    mount = mount_of(backend)
    assert (mount / "n.md").read_bytes() == SEQ
    first(mount / "n.md")
    with open(mount / "n.md", "wb", buffering=0) as file:
        file.write(SEQ[:4])
        began = time.monotonic()
        with open(mount / "new.md", "wb", buffering=0) as other:
            other.write(b"a log\n")
            mount.sync()
            assert brain.get("new.md") == b"a log\n"
        assert brain.get("n.md") != SEQ[:4] or time.monotonic() > began + HELD_OPEN_PERIOD
        file.write(SEQ[4:] + b"6\n")
    mount.sync()
    assert brain.get("n.md") == SEQ + b"6\n"


def beside_unsent_work(mount, proxy, before, others, after):
    """One script runs in two parts, and between them another program makes an unsent change."""
    script = f'cd "$0"; {before}; echo ready; read -r go; {after}'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "process_group": 0}
    with subprocess.Popen(["bash", "-ec", script, mount.path], **pipes) as editor:
        editor.stdout.readline()
        proxy.stop()
        mount.sh(others)
        editor.communicate(b"\n")
    proxy.start()
    mount.sync()


def test_an_append_is_kept_in_a_file_that_was_read_under_another_name(via, remote, proxy):
    mount = via(a=b"1\n")
    before = "echo a long line >>a; text=$(cat a); mv a n; sync ."
    beside_unsent_work(mount, proxy, before, "echo x >>n", 'echo "0\n$text" >n')
    assert remote.files() == {"n": b"0\n1\na long line\nx\n"}


def test_a_save_by_several_commands_is_merged_as_a_whole(via, remote, proxy, tmp_path):
    mount, copy = via(**{"n.md": SEQ}), tmp_path / "copy"
    after = f"{{ head -2 {copy}; tail -n +3 {copy}; echo new; }} >n.md"
    beside_unsent_work(mount, proxy, f"cp n.md {copy}", "sed -i s/4/FOUR/ n.md", after)
    assert remote.files() == {"n.md": b"1\n2\n3\nFOUR\n5\nnew\n"}
