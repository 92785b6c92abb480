"""Each edit starts from what its program read, and each reader gets one version."""

import os
import signal
import subprocess
import time

import pytest

from tests.mount.test_watchers import following
from tests.support.mounts import agent, children, needs_root, tree
from tests.support.servers import wait_for
from tests.support.web import Response

SEQ = b"1\n2\n3\n4\n5\n"
VIM = "vim -u NONE -N -n -es -i NONE --cmd 'set backupskip= writebackup'"
# The agent changes line 5, and the script goes on once the mount shows that.
THEIRS = r"printf '1\n2\n3\n4\nFIVE\n' | put n; until [ $(stat -c %s n) = 13 ]; do sleep .02; done"


def test_a_reader_gets_one_version(via, remote):
    mount = via(n=b"title\nold body\n")
    mount.sh(
        r"""sed -i -e 1s/title/TITLE/ \
        -e '1e printf "title\\nold body, made longer\\n" | put n; sleep 1.5' n
        sync .""",
        **agent(remote),
    )
    assert remote.files() == {"n": b"TITLE\nold body, made longer\n"}


@pytest.mark.parametrize("size", [100_000, 300_000, 400_000])
def test_a_slow_reader_is_not_disturbed_by_other_readers_and_listings(via, remote, size):
    old, new = os.urandom(300_000), os.urandom(size)
    mount = via(f=old)
    with open(mount / "f", "rb", buffering=0) as file:
        start = file.read(10)
        remote.put("f", new)
        wait_for(lambda: mount.sh("ls -l") and (mount / "f").read_bytes() == new)
        assert start + file.read() == old
        assert os.stat(mount / "f").st_size == size


def test_a_reader_gets_all_of_a_file_that_grows_under_each_question(via, remote, proxy, tmp_path):
    """The kernel drops an answer that crosses an invalidation, and so keeps its old size."""
    proxy.events = "silent"
    mount, lines = via("-o", "cache_ttl=0", n=SEQ), []

    def grow():
        lines.append(line := b"agent %d\n" % len(lines))
        remote.append("n", line)

    def answer(request):
        if not (tmp_path / "read").exists():
            grow()
        return proxy.forward(request)

    # The helper that tells watchers also makes the kernel ask again, unless it has fallen behind.
    wait_for(lambda: (mount / "n").read_bytes() and (children(mount.pid) or grow()), interval=0.2)
    time.sleep(0.5)
    os.kill(helper := children(mount.pid)[0], signal.SIGSTOP)
    try:
        proxy.inject("list", answer, times=20)
        mount.sh('text=$(cat n); touch "$READ"; echo "mine\n$text" >n', READ=tmp_path / "read")
    finally:
        os.kill(helper, signal.SIGCONT)
    mount.sync()
    assert sorted(remote.get("n").splitlines(True)) == sorted(
        [b"mine\n", *SEQ.splitlines(True), *lines]
    )


READ = f"text=$(sed s/1/mine/ n); {THEIRS}"
REWRITES = {
    "temporary file": f"{{ sed s/1/mine/ n; {THEIRS}; }} >t; mv t n",
    "temporary file that was sent": f"sed s/1/mine/ n >t; sync t; {THEIRS}; mv t n",
    "truncation": f'{READ}; echo "$text" >n',
    "in place": f'{READ}; echo "$text" | dd of=n conv=notrunc status=none',
    "delete and create": f'{READ}; mv n n~; echo "$text" >n; rm n~',
    "another program reads": f"sed s/1/mine/ n >t; {THEIRS}; setsid -w cat n; mv t n",
    "jobs of an interactive shell": f"set -m; sed s/1/mine/ n >t; {THEIRS}; sleep 2.5; mv t n",
    "a long pause": f"sed s/1/mine/ n >t; sleep 11; {THEIRS}; mv t n",
}


@pytest.mark.parametrize("how", REWRITES)
def test_an_edit_starts_from_what_its_program_read(via, remote, how):
    mount = via(n=SEQ)
    mount.sh(f"{REWRITES[how]}; sync .", **agent(remote))
    assert remote.files() == {"n": b"mine\n2\n3\n4\nFIVE\n"}
    wait_for(lambda: tree(mount.path) == remote.files())


@pytest.mark.parametrize("backupcopy", ["yes", "no"])
def test_vim_saves_twice_over_an_agents_edit(via, remote, backupcopy):
    mount = via(n=SEQ)
    # Told that the file has changed since it was read, the person answers "y".
    mount.sh(
        f"""echo yy | vim -u NONE -N -n -i NONE -T dumb --not-a-term -X \
        --cmd 'set backupskip= writebackup backupdir=. backupcopy={backupcopy}' n -c 1s/1/mine/ \
        -c 'call system($THEIRS)' -c w -c 2s/2/too/ -c wq; sync .""",
        THEIRS=THEIRS,
        **agent(remote),
    )
    assert remote.files() == {"n": b"mine\ntoo\n3\n4\nFIVE\n"}


def test_an_unsent_append_before_a_slow_rewrite(via, remote, proxy):
    mount = via(n=SEQ)
    mount.sh(
        r"""echo 6 >>n
        sed -i -e s/1/mine/ -e '1e sync n; printf "1\\n2\\n3\\n4\\nFIVE\\n6\\n" | put n; sleep 1' n
        sync .""",
        **agent(remote),
    )
    assert remote.files() == {"n": b"mine\n2\n3\n4\nFIVE\n6\n"}


@pytest.mark.parametrize("offline", [False, True])
@pytest.mark.parametrize(
    "other", ["sed -i s/5/FIVE/ n; echo 6 >>n", "echo 6 >>n; sed -i s/5/FIVE/ n"]
)
def test_two_programs_on_one_mount_keep_each_others_lines(via, remote, proxy, offline, other):
    mount = via(n=SEQ)
    script = 'cd "$0"; text=$(sed s/1/mine/ n); echo read; read -r go; echo "$text" >n'
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "process_group": 0}
    with subprocess.Popen(["bash", "-ec", script, mount.path], **pipes) as editor:
        editor.stdout.readline()
        if offline:
            proxy.stop()
        mount.sh(other if offline else f"{other}; sync .")
        editor.communicate(b"\n")
    if offline:
        proxy.start()
    mount.sync()
    assert remote.files() == tree(mount.path) == {"n": b"mine\n2\n3\n4\nFIVE\n6\n"}


def test_a_program_that_read_nothing_replaces_the_file(via, remote, tmp_path):
    mount = via(n=SEQ)
    (tmp_path / "backup").write_text("restored\n")
    assert (mount / "n").read_bytes() == SEQ
    mount.sh(f'{THEIRS}; cp "$BACKUP" n; sync .', BACKUP=tmp_path / "backup", **agent(remote))
    assert remote.files() == {"n": b"restored\n"}


def test_a_counter_under_a_lock_counts_as_on_a_disk(via, remote):
    mount = via(count=b"0\n")
    mount.sh(
        """add() { for i in $(seq 25); do
            flock lock sh -c 'echo $(($(cat count) + 1)) >count'
        done; }
        set -m; add & add; wait $!; rm lock; sync ."""
    )
    assert remote.files() == {"count": b"50\n"}


@needs_root
def test_programs_whose_pid_cannot_be_seen_count_as_one(proxied, mount_of, remote):
    remote.put("n", SEQ)
    mount = mount_of(proxied, start=False)
    with mount.in_a_pid_namespace():
        text = mount.sh("sed s/1/mine/ n").stdout
        mount.sh(f'{THEIRS}; printf %s "$TEXT" >n; sync .', TEXT=text, **agent(remote))
    assert remote.files() == {"n": b"mine\n2\n3\n4\nFIVE\n"}


def test_tail_follows_a_log_that_both_sides_append_to_at_once(via, remote, proxy, tmp_path):
    mount = via(log=b"0\n")
    with following(tmp_path, "tail", "-f", "-s", "0.05", mount / "log") as printed:
        wait_for(lambda: printed() == "0\n")
        proxy.stop()
        mount.sh("echo ours >> log")
        wait_for(lambda: printed() == "0\nours\n")
        remote.append("log", b"theirs\n")
        proxy.start()
        mount.sync()
        wait_for(lambda: printed() == "0\nours\ntheirs\n")
        remote.append("log", b"more\n")
        wait_for(lambda: printed() == "0\nours\ntheirs\nmore\n")
        assert (mount / "log").read_bytes() == b"0\ntheirs\nours\nmore\n"


def test_page_write_back_is_no_append(via, remote):
    mount = via(f=b"abcdef")
    script = (
        "import mmap; f = open('f', 'a+b', 0); m = mmap.mmap(f.fileno(), 0); "
        "m[:1] = b'X'; m.flush(); print(open('f').read()); f.write(b'ghijkl')"
    )
    assert mount.sh(f'python3 -c "{script}"; sync .').stdout == "Xbcdef\n"
    assert remote.files() == {"f": b"Xbcdefghijkl"}


EDITORS = {
    "vim": f"{VIM} -c 1s/1/mine/ -c wq n",
    "vim, in place": f"{VIM} -c 'set backupcopy=yes' -c 1s/1/mine/ -c wq n",
    "emacs": """emacs -Q --batch n --eval '(progn (delete-char 1) (insert "mine")
        (setq write-region-inhibit-fsync nil) (save-buffer))'""",
}


@pytest.mark.parametrize("editor", EDITORS)
def test_editors_save_offline_and_other_programs_are_told(via, remote, proxy, editor):
    mount = via(n=SEQ)
    mount.sh("cat n")
    proxy.stop()
    mount.sh(f"{EDITORS[editor]}; ! sync n")
    assert mount.run("sync").returncode == 1
    mount.kill()
    proxy.start()
    mount.start().sync()
    assert remote.get("n") == b"mine\n2\n3\n4\n5\n"


@pytest.mark.parametrize(("editors", "works"), [("*", True), ("ed:sync", True), ("", False)])
def test_the_editors_can_be_named(via, proxy, editors, works):
    mount = via("-o", f"editors={editors}", n=SEQ)
    mount.sh("cat n")
    proxy.stop()
    assert (mount.sh("echo x >n; sync n", check=False).returncode == 0) == works


def test_a_kill_between_an_editors_backup_and_its_save_leaves_the_note(via, remote, proxy):
    mount = via("-o", "editors=mv", n=SEQ)
    mount.sh("cat n")
    proxy.stop()
    mount.sh("mv n n~")
    mount.kill()
    proxy.start()
    mount.start().sync()
    assert remote.files() == tree(mount.path) == {"n": SEQ}


MINE = b"mine\n" + SEQ


@pytest.mark.parametrize(
    ("script", "note", "copies"),
    [
        ("mv n n~; cp $T/mine n", MINE, []),
        ("cp n n~; cp $T/mine n", MINE, []),
        # These are not an editor's backups, or not of a note that is there.
        ("cat n >n~", SEQ, [SEQ]),
        ("mv n m; cp m n~; rm m", None, [SEQ]),
    ],
)
def test_a_backup_that_a_kill_has_left_gives_way_to_another_machines(
    via, remote, proxy, tmp_path, script, note, copies
):
    (tmp_path / "mine").write_bytes(MINE)
    mount = via("-o", "editors=mv:cp", n=SEQ)
    mount.sh("cat n")
    proxy.stop()
    mount.sh(script, T=tmp_path)
    mount.kill()
    remote.put("n~", b"their backup\n")
    proxy.start()
    mount.start().sync()
    files = remote.files()
    assert files == tree(mount.path)
    assert (files.pop("n", None), files.pop("n~")) == (note, b"their backup\n")
    assert list(files.values()) == copies


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_program_that_waits_for_a_download_can_be_ended(via, proxy, number):
    mount = via("-o", "noprefetch", big=bytes(2_000_000))
    finished = []

    def drip():
        for _ in range(2000):
            time.sleep(0.05)
            yield bytes(1000)
        finished.append(True)

    proxy.inject("read", lambda _: Response(200, drip(), {"content-length": 2_000_000}))
    reader = subprocess.Popen(["env", "--default-signal", "head", "-c1", mount / "big"])
    wait_for(lambda: proxy.count("read"))
    time.sleep(0.3)
    reader.send_signal(number)
    assert (reader.wait(30), finished) == (-number, [])
