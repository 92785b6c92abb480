"""`log`, `diff`, `restore` and `.brainfs/at/`, as people use them."""

import errno
import os
import pty
import stat
import subprocess

import pytest
from inotify_simple import INotify, flags

from tests.support.history import json_lines, log, moment, past, run, seen, story
from tests.support.mounts import clean_env, needs_root, sh, tree
from tests.support.servers import BRAINFS, wait_for


@pytest.fixture
def mount(local, mount_of):
    return mount_of(local)


def step(mount, script):
    """Returns the moment after it."""
    mount.sh(script)
    mount.sync()
    log(mount)
    return moment()


def on_a_terminal(*arguments, **variables):
    ours, theirs = pty.openpty()
    env = clean_env(**{"TERM": "xterm", "NO_COLOR": "", **variables})
    with subprocess.Popen([*BRAINFS, *arguments], env=env, stdout=theirs, stdin=theirs):
        os.close(theirs)
        output = b""
        with pytest.raises(OSError, match="Input/output"):
            while True:
                output += os.read(ours, 4096)
    os.close(ours)
    return output


def test_diff_prints_a_patch_that_patch_applies(mount, tmp_path):
    then = step(mount, "mkdir d; seq 30 >d/n; printf 'a\\r\\nb' >'x y'; echo 1 >gone; : >empty")
    step(mount, "sed -i '2d;20s/$/!/' d/n; printf '\\377\\033' >>'x y'; rm gone empty")
    step(mount, "echo new >$'new\\tné'; : >void")
    patch = run(mount, "diff", "--since", then).stdout
    sh(f"cp -r '{past(mount, then)}' copy", tmp_path)
    subprocess.run(
        ["patch", "-p1", "-s", "--binary"], cwd=tmp_path / "copy", input=patch, check=True
    )
    assert tree(tmp_path / "copy") == tree(mount.path)
    assert run(mount, "diff", "n", cwd="d").stdout.startswith(b"diff --git a/n b/n\n")
    assert b"d/n" not in run(mount, "diff").stdout
    first = log(mount, "d/n")[-1]["version"]
    step(mount, "echo last >>d/n")
    since_first = run(mount, "diff", "d/n", "--version", first).stdout
    assert b"\n-2\n" in since_first and b"\n+last\n" in since_first
    assert run(mount, "log", "-p", "d/n").stdout.count(b"diff --git") == 3
    assert len(json_lines(run(mount, "log", "--json", "--since", then, "d"))) == 2


def test_a_terminal_gets_colour_a_pager_and_no_control_characters(mount):
    step(mount, "printf 'text\\033]0;x\\007\\302\\233\\233\\n' >$'n\\033[2J'")
    output = on_a_terminal("log", "-p", mount.path, PAGER="sed s/^/paged:/")
    assert output.startswith(b"paged:\x1b[33m") and b"\x1b[32m+text" in output
    plain = on_a_terminal("log", "-p", mount.path, PAGER="", NO_COLOR="1")
    assert plain.decode().replace("\r\n", "").isprintable() and rb"n\x1b[2J" in plain
    assert b"\x1b" not in run(mount, "log", PAGER="false").stdout


def test_bad_input_gets_a_clear_error(mount):
    step(mount, "echo 1 >n; echo 1 >other")
    for arguments, code, complaint in (
        (["log", "--since", "lately"], 2, "is not a time such as"),
        (["log", "typo"], 1, "typo: there is no such file"),
        (["log", "/"], 1, "not a brainfs mount"),
        (["diff", "--since", "1h", "--version", "1"], 2, "either"),
        (["restore", "n"], 1, "no earlier content"),
        (["restore", "n", "--version", "9" * 30], 1, "no version 99"),
        (["restore", "n", "--version", log(mount, "other")[0]["version"]], 1, "one of 'other'"),
        (["restore", ".", "--at", "2001-01-01"], 1, "history begins at"),
        (["restore", ".", "--delete"], 2, "needs --at"),
    ):
        assert complaint in run(mount, *arguments, code=code).stderr.decode()


def test_restore_goes_back_and_can_be_undone(mount):
    then = step(mount, "mkdir -m 700 d; echo 1 >d/n; echo 1 >m; chmod 750 d/n; echo 1 >same")
    old = tree(mount.path)
    later = step(mount, "rm -r d; echo 2 >m; mkdir e; echo new >e/newer")
    new = tree(mount.path)
    said = run(mount, "restore", ".", "--at", then, "--dry-run").stdout.decode()
    assert said.count("would restore") == 2 and tree(mount.path) == new
    said = run(mount, "restore", ".", "--at", then).stdout.decode()
    assert "kept 1 newer file" in said and tree(mount.path) == old | {"e/newer": b"new\n"}
    assert [stat.S_IMODE((mount / p).stat().st_mode) for p in ("d", "d/n")] == [0o700, 0o750]
    assert b"removed e/newer" in run(mount, "restore", ".", "--at", then, "--delete").stdout
    assert tree(mount.path) == old and not (mount / "e").exists()
    run(mount, "restore", ".", "--at", later, "--delete")
    assert tree(mount.path) == new
    for expected in (b"1\n", b"2\n"):
        run(mount, "restore", "m")
        assert (mount / "m").read_bytes() == expected
    run(mount, "restore", "m", "--version", log(mount, "m")[-1]["version"])
    assert (mount / "m").read_bytes() == b"1\n"


def test_restore_follows_a_rename_and_leaves_what_is_in_the_way(mount):
    then = step(mount, "echo 1 >a; echo 1 >clash")
    step(mount, "echo 2 >a; rm clash")
    step(mount, "mv a b; mkdir clash; echo x >clash/x")
    run(mount, "restore", "b")
    assert tree(mount.path) == {"b": b"1\n", "clash/x": b"x\n"}
    result = run(mount, "restore", ".", "--at", then, code=1)
    assert b"clash was left as it is" in result.stderr and b"restored a " in result.stdout


def test_programs_see_a_restore_at_once_and_their_writing_is_left_alone(mount):
    then = step(mount, "echo old >n; echo 1 >gone; echo 1 >busy")
    step(mount, "echo new >n; rm gone; echo 1 >newer; echo 2 >busy")
    with INotify() as watcher, (mount / "busy").open("wb", buffering=0) as busy:
        assert (mount / "n").read_bytes() == b"new\n" and (mount / "newer").exists()
        watcher.add_watch(mount.path, flags.CREATE | flags.DELETE | flags.CLOSE_WRITE)
        said = run(mount, "restore", ".", "--at", then, "--delete", code=1).stderr
        assert (mount / "n").read_bytes() == b"old\n" and not (mount / "newer").exists()
        assert b"busy was left as it is: a program is writing to it" in said
        heard = set()
        wait_for(lambda: heard.update(e.name for e in watcher.read(50)) or len(heard) == 3)
        assert heard == {"n", "gone", "newer"}
        busy.write(b"3\n")
    assert (mount / "busy").read_bytes() == b"3\n"


def test_restore_works_in_a_script_that_had_read_the_old_version(served, mount_of):
    served.brain.put("n", b"old\n")
    served.brain.put("gone", b"gone\n")
    mount = mount_of(served)
    mount.sh(
        """
        cat n gone
        curl -sf -X DELETE "$URL/documents?path=gone"
        curl -sf -X PUT -H content-type:application/octet-stream -d new "$URL/documents?path=n"
        while [ -e gone ] || [ "$(stat -c %s n)" != 3 ]; do sleep 0.05; done
        $BRAINFS restore n; $BRAINFS restore gone
        """,
        URL=str(served.brain.http.base_url).rstrip("/"),
        BRAINFS=" ".join(BRAINFS),
    )
    mount.sync()
    assert served.brain.files() == {"n": b"old\n", "gone": b"gone\n"}


def test_offline_a_restore_queues_is_undoable_and_is_merged(proxied, proxy, mount_of):
    brain = proxied.brain
    brain.put("n.md", b"1\n2\n3\n4\n")
    mount = mount_of(proxied)
    seen(mount, brain.files())
    brain.put("n.md", b"junk\n2\n3\n4\n")
    seen(mount, brain.files())
    proxy.stop()
    wait_for(lambda: not mount.status()["connected"])
    mount.sh("sed -i s/junk/unsent/ n.md")
    for expected in (b"junk", b"unsent"):
        run(mount, "restore", "n.md")
        assert (mount / "n.md").read_bytes().startswith(expected)
    run(mount, "restore", "n.md", "--version", log(mount, "n.md")[-1]["version"])
    mount.kill()
    brain.put("n.md", b"junk\n2\n3\nfour\n")
    proxy.start()
    mount.start().sync()
    assert brain.files() == {"n.md": b"1\n2\n3\nfour\n"}
    assert story(mount)[-1] == "merge here"
    theirs = next(version for version in log(mount) if version["origin"] == "elsewhere")
    assert (past(mount, theirs["time"]) / "n.md").read_bytes() == b"junk\n2\n3\nfour\n"


def test_the_past_is_folders_that_programs_can_read_and_not_change(mount, tmp_path):
    then = step(mount, "mkdir -p d/e; echo old >d/e/n; seq 100000 >d.big")
    step(mount, "echo new >d/e/n")
    old = past(mount, then)
    assert mount.sh("grep -r old . || ls -A").stdout == "d\nd.big\n"
    assert mount.sh("ls .brainfs; cd .brainfs/at/0s/d; grep -r . ; pwd -P").stdout.startswith(
        "at\ne/n:new\n"
    )
    assert sh(f"diff -rq '{old}' '{mount.path}'", tmp_path, check=False).stdout.count("\n") == 1
    for script in ("echo x >d/e/n", "rm d.big", "mkdir x", "chmod 600 d.big", "mv d.big x"):
        assert "Read-only file system" in sh(script, old, check=False).stderr
    with pytest.raises(OSError) as caught:
        (mount / "d.big").rename(old / "x")
    assert caught.value.errno == errno.EROFS
    for name in ("2001-01-01", "lately", f"{then}/missing"):
        assert not past(mount, name).exists()


@needs_root
def test_the_past_respects_the_modes_that_files_had(served, mount_of):
    mount = mount_of(served, "-o", "allow_other")
    step(mount, "echo 1 >open; echo 2 >secret; mkdir -m 700 d; echo 3 >d/n")
    then = step(mount, "chmod 600 secret")
    step(mount, "rm -r secret d open")
    script = "cat open; cat secret d/n || :"
    become = "setpriv --reuid 65534 --regid 65534 --clear-groups sh -c"
    result = sh(f"{become} '{script}'", past(mount, then))
    assert result.stdout == "1\n" and result.stderr.count("Permission denied") == 2
