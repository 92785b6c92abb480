"""Two mounts and a direct API writer on a real server, with daemons and server killed at random.

    python -m tests.soak --kills 1000 --writes 10000
    python -m tests.soak --kills 300 --attach

The mounts reach the server over a delayed link. Everyone appends numbered lines to shared logs.
The mounts add lines to shared notes by rewriting them with sed, `mv` and vim, and the API writer
appends to those notes, or rewrites them if the server has conditional writes. Each mount also
rewrites, replaces, renames and deletes notes of its own. A write counts as closed when its program
reported success: it must then be there exactly once. One that failed may be there or not.

Each mount also has a note that an agent wrecks again and again, and that is put back with `cp`,
`mv`, vim or git. A revert that reported success must reach the server.

With `--attach`, two attached folders and one mount take the place of the two mounts. Programs go on
writing in a folder while its daemon is dead. With `--restores` as well, the folders, the state
folders and the server are put back from backups.

tests/soak_git.py says how `--server git` differs.
"""

import argparse
import collections
import contextlib
import functools
import os
import random
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import httpx

from brainfs.daemon.failure import Failure
from brainfs.text.editors import is_fleeting, is_scratch
from tests import soak_git
from tests.support.folders import Attached, files_in
from tests.support.garage import BUCKET, Garage
from tests.support.mounts import ForkedMount, agent, clean_env
from tests.support.relay import Relay
from tests.support.restores import Restores
from tests.support.servers import SERVERS, OwnServer, wait_for

LOGS = [f"logs/{number}.md" for number in range(3)]
SHARED = [f"shared/{number}.md" for number in range(2)]
NOTES = 25
REWRITES = {
    # To an empty file sed adds nothing, and reports success. A note is empty for a while if the
    # Go server dies just as it begins to write it anew.
    "sed": 'first=$(sed -i -e "1a $LINE" -e "1w /dev/stdout" "$NOTE") && [ -n "$first" ]',
    "mv": '{ cat "$NOTE" && echo "$LINE"; } >"$NOTE.$ME" && mv "$NOTE.$ME" "$NOTE"',
    # If the file has changed since vim read it, vim asks whether to write, and is told to.
    # It also gives up once dead runs have left a backup under each name that it tries.
    "vim": """rm -f "${NOTE%d}"?~; echo y | vim -u NONE -N -n -i NONE -T dumb --not-a-term \
    -X "$NOTE" --cmd 'set backupskip= backupdir=. writebackup' \
    -c "call append('$', \\$LINE)" -c 'try | write | catch | endtry' \
    -c 'if &modified | cquit | endif' -c quit""",
}
# `wreck` returns once the mount shows what the agent has done to the note.
WRECK = """wreck() {
    echo wrecked | put "$NOTE" &&
    until size=$(stat -c %s "$NOTE") || return; [ "$size" = 8 ]; do sleep .02; done
}; export -f wreck"""
REVERTS = {
    "cp": 'cp "$NOTE" "$T/bak" && wreck && cp "$T/bak" "$NOTE"',
    "mv": 'cp "$NOTE" "$T/bak" && wreck && mv "$T/bak" "$NOTE"',
    "vim": """echo y | SHELL=bash vim -u NONE -N -n -i NONE -T dumb --not-a-term -X "$NOTE" \
    --cmd "set backupskip= backupdir=$T backupcopy=yes writebackup" \
    -c 'call system("wreck") | if v:shell_error | cquit | endif' \
    -c 'try | write | catch | cquit | endtry' -c quit""",
    "git": """rm -rf "$T/git" && export GIT_DIR=$T/git GIT_WORK_TREE=. && git init -q &&
    git add "$NOTE" && git -c user.name=a -c user.email=a@b commit -qm1 && wreck &&
    git reset -q --hard""",
}
# What those programs leave behind when their mount dies under them, as on a disk that fails.
LEFTOVER = re.compile(r"shared/(sed\w{6}|\d+|\d\.md\.[abc]|\d\.m[a-z]~)")
CONFLICT = re.compile(r"\.conflict-[\w-]+")


class Writer(threading.Thread):
    def __init__(self, name, seed, pace):
        super().__init__(name=name, daemon=True)
        self.random = random.Random(f"{seed} {name}")
        self.pace = pace
        self.stopping = False
        self.may_step, self.stepping = threading.Event(), threading.Lock()
        self.may_step.set()
        self.error = None
        self.serial = 0
        self.closed = 0
        self.sure, self.unsure = set(), set()

    def next_line(self):
        self.serial += 1
        return f"{self.name} {self.serial}\n".encode()

    def run(self):
        try:
            while not self.stopping:
                self.may_step.wait()
                with self.stepping:
                    self.step()
                time.sleep(self.random.expovariate(1 / self.pace))
        except BaseException as error:
            self.error = error

    def append(self, write, failure, paths=LOGS):
        line = self.next_line()
        try:
            write(self.random.choice(paths), line)
        except failure:
            self.unsure.add(line)
            raise
        self.sure.add(line)
        self.closed += 1


class ApiWriter(Writer):
    def __init__(self, name, brain, seed, pace, paths, conditional=False):
        super().__init__(name, seed, pace)
        self.paths = paths
        self.write = self.rewrite if conditional else brain.append
        self.brain = brain

    def step(self):
        with contextlib.suppress(httpx.HTTPError):
            self.append(self.write, httpx.HTTPError, self.paths)

    def rewrite(self, path, line):
        http, headers = self.brain.http, {"brain-extensions": "versions"}
        old = http.get("/documents/read", params={"path": path}, headers=headers).raise_for_status()
        headers["if-match"] = old.headers.get("etag", '"unnamed"')
        new = old.content + line
        http.put(
            "/documents", params={"path": path}, headers=headers, content=new
        ).raise_for_status()


class Rewriter(Writer):
    """Adds lines to the shared notes with real programs."""

    def __init__(self, editor, seed, pace):
        super().__init__(f"{editor.name}-rewrites", seed, pace)
        self.editor = editor

    def step(self):
        self.how = self.random.choice(list(REWRITES))
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            self.append(self.rewrite, (OSError, subprocess.CalledProcessError), SHARED)

    def next_line(self):
        return super().next_line().replace(b" ", b" %b " % self.how.encode())

    def rewrite(self, path, line):
        text = line.decode().strip()
        self.editor.run_script(REWRITES[self.how], NOTE=path, LINE=text, ME=self.editor.name)


class Hurrier(Writer):
    """Asks a daemon to sync, which in git would otherwise seldom push between two kills."""

    def __init__(self, editor, seed, pace):
        super().__init__(f"{editor.name}-syncs", seed, pace)
        self.mount = editor.mount

    def step(self):
        with contextlib.suppress(OSError, Failure):
            self.mount.sync(timeout=5)


# In seconds. On a busy machine, kills can come faster than a mount gets through its queue.
PATIENCE = 1800


class Reverter(Writer):
    """Puts back a note that an agent has wrecked, and waits for the server to show that."""

    def __init__(self, editor, brain, seed, pace):
        super().__init__(f"{editor.name}-reverts", seed, pace)
        self.editor = editor
        self.brain = brain
        self.path = f"{self.name}.md"
        self.outside = editor.mount.state.with_name("outside")
        self.outside.mkdir()
        self.text = None
        self.undone = []

    def is_stored(self):
        with contextlib.suppress(httpx.HTTPError):
            return self.brain.get(self.path) == self.text
        return False

    def is_shown(self):
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            script = 'cat "$NOTE" && sync "$NOTE"'
            return self.editor.run_script(script, NOTE=self.path).stdout == self.text
        return False

    def begin_anew(self):
        """The agent writes the good text, and both sides come to have it."""
        with contextlib.suppress(httpx.HTTPError):
            if not self.is_stored():
                self.brain.put(self.path, self.text)
        return self.is_shown() and self.is_stored()

    def step(self):
        how, self.text = self.random.choice(list(REVERTS)), self.next_line() * 3
        wait_for(self.begin_anew, PATIENCE, 0.1)
        try:
            script = f"{WRECK}\n{REVERTS[how]}"
            self.editor.run_script(script, NOTE=self.path, T=self.outside, **agent(self.brain))
        except (OSError, subprocess.CalledProcessError):
            wait_for(self.is_sent, PATIENCE, 0.1)
            wait_for(self.begin_anew, PATIENCE, 0.1)
            return
        self.closed += 1
        wait_for(self.is_sent, PATIENCE, 0.1)
        try:
            wait_for(self.is_stored, 60, 0.05)
        except AssertionError:
            self.undone.append((how, self.text))

    def is_sent(self):
        """Whether nothing is left to send, check or rescue for the note.

        `sync` would wait for the other writers' work too, which seldom ends between two kills.
        """
        mount = self.editor.mount
        with contextlib.suppress(OSError, Failure, httpx.HTTPError):
            if isinstance(mount, Attached):  # Its queue lacks what it has not noticed yet.
                file = mount / self.path
                if (file.read_bytes() if file.exists() else None) != self.brain.get(self.path):
                    return False
            return all(item["path"] != self.path for item in mount.status()["queue"])
        return False


class MountWriter(Writer):
    """Works relative to a descriptor, so that it never writes below a mount point that is bare."""

    def __init__(self, name, mount, seed, pace):
        super().__init__(name, seed, pace)
        self.mount = mount
        self.remounting = (
            contextlib.nullcontext() if isinstance(mount, Attached) else threading.Lock()
        )
        self.root = None
        self.notes = {}
        # After a failure: the paths in doubt, and the states that they may be in.
        self.doubt = None

    def step(self):
        try:
            if self.root is None:
                with self.remounting:
                    self.root = os.open(self.mount.path, os.O_PATH)
                for folder in ("logs", self.name):
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(folder, dir_fd=self.root)
            if self.doubt:
                self.settle()
            elif self.random.random() < 0.5:
                self.append(lambda path, line: self.write(path, line, os.O_APPEND), OSError)
            else:
                self.change_a_note()
        except OSError:
            self.let_go()
            time.sleep(0.05)

    def run_script(self, script, **variables):
        """It runs in a folder that dies with its mount."""
        with self.remounting:
            root = os.open(self.mount.path, os.O_PATH)
        try:
            return subprocess.run(
                ["bash", "-c", f"cd /dev/fd/{root} || exit\n{script}"],
                env=clean_env(**variables),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=[root],
                process_group=0,
                check=True,
            )
        finally:
            os.close(root)

    def let_go(self):
        if self.root is not None:
            os.close(self.root)
            self.root = None

    def write(self, path, data, flag):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | flag, 0o644, dir_fd=self.root)
        try:
            os.write(descriptor, data)
        finally:
            os.close(descriptor)

    def read(self, path):
        try:
            with open(os.open(path, os.O_RDONLY, dir_fd=self.root), "rb") as file:
                return file.read()
        except FileNotFoundError:
            return None

    def change_a_note(self):
        path, other = (f"{self.name}/{n}.md" for n in self.random.sample(range(NOTES), 2))
        old, text = self.notes.get(path), self.next_line() * self.random.randint(1, 200)
        action = (
            self.random.choice(["write"] * 5 + ["rename", "rename", "delete"]) if old else "write"
        )
        after = {"write": {path: text}, "delete": {path: None}, "rename": {path: None, other: old}}
        after = after[action]
        self.doubt = [{name: self.notes.get(name) for name in after}, after]
        if action == "write":
            self.write(path, text, os.O_TRUNC)
            self.closed += 1
        elif action == "rename":
            os.rename(path, other, src_dir_fd=self.root, dst_dir_fd=self.root)
        else:
            os.unlink(path, dir_fd=self.root)
        self.notes |= after
        self.doubt = None

    def settle(self):
        found = {path: self.read(path) for path in self.doubt[0]}
        assert found in self.doubt, f"{found} is neither of {self.doubt}"
        self.notes |= found
        self.doubt = None


@contextlib.contextmanager
def _store(kind, folder, delay):
    """The server that agents use, the one to kill, a brain, and what makes a mount of it."""
    with contextlib.ExitStack() as stack:
        if kind != "garage":
            server = stack.enter_context(SERVERS[kind](folder))
            brain, relay = server.new_brain(), stack.enter_context(Relay(server.url, delay))
            yield server, server, brain, lambda how, at: how(at, brain.name, "--url", relay.url)
            return
        cluster = stack.enter_context(Garage(folder))
        server = stack.enter_context(OwnServer(folder / "serve", cluster=cluster))
        brain, relay = server.new_brain(), stack.enter_context(Relay(cluster.url, delay))
        arguments = f"k2v://{BUCKET}/{brain.name}", "--url", relay.url
        yield server, cluster.nodes[0], brain, lambda how, at: how(at, *arguments, env=cluster.env)


def _has_sent_all(mount):
    with contextlib.suppress(Failure):  # It is still starting.
        return not mount.status()["pending"]
    return False


def _lasting(files):
    """An editor's backup stays on its own side of a folder, and a kill can leave `sed`'s file."""
    return {
        path: text for path, text in files.items() if not (is_scratch(path) or is_fleeting(path))
    }


def _settle(mounts):
    wait_for(lambda: all(map(_has_sent_all, mounts)), 120)
    for mount in mounts * 3:
        mount.sync()


def soak(folder, kills, writes, seed=1, say=print, kind="ts", delay=0.02, attach=False, every=0):
    """Run it, and return the figures. A backup is made or put back after `every` so many kills."""
    chance = random.Random(seed)
    began = time.monotonic()
    killed = collections.Counter()
    with contextlib.ExitStack() as stack:
        is_git = kind == "git"
        opener = soak_git.git_store if is_git else functools.partial(_store, kind)
        store = opener(folder / "server", delay)
        server, mortal, brain, mount_at = stack.enter_context(store)
        # Where two folders make one file at once, both are kept. Mounts merge the two.
        for path in (titled := SHARED + LOGS * attach):
            brain.put(path, b"# %b\n" % path.encode())
        ways = zip(
            "abc", [Attached, Attached, ForkedMount] if attach else [ForkedMount] * 2, strict=False
        )
        mounts = [mount_at(how, folder / name) for name, how in ways]
        for mount in mounts:
            stack.callback(mount.close)
            mount.start()
        slow = 3 if attach else 1  # A disk does not hold its writers back, as a dead mount does.
        editors = [
            MountWriter(n, m, seed, 0.02 * slow) for n, m in zip("abc", mounts, strict=False)
        ]
        rewriters = [Rewriter(editor, seed, 0.15 * slow) for editor in editors]
        reverters = [Reverter(editor, brain, seed, 0.3) for editor in editors if not is_git]
        hurriers = [Hurrier(editor, seed, 2) for editor in editors if is_git]
        rare = 30 if is_git else 1  # Each push by hand makes those that are under way lose.
        noter = ApiWriter("api-notes", brain, seed, 0.3 * rare, SHARED, conditional=kind == "serve")
        appender = ApiWriter("api", brain, seed, 0.1 * rare, LOGS)
        writers = [*editors, *rewriters, *reverters, *hurriers, noter, appender]
        for writer in writers:
            stack.callback(setattr, writer, "stopping", True)
            writer.start()
        settle = functools.partial(_settle, mounts)
        restores = Restores(server, brain, editors, writers, chance, settle, LOGS[0], say)
        while killed.total() < kills or sum(editor.closed for editor in editors) < writes:
            time.sleep(chance.uniform(0.05, 2.4 if is_git else 1.2))
            assert not any(writer.error for writer in writers), [w.error for w in writers]
            victim = chance.choice([*editors, None, *editors[:2] * 2 * attach])
            killed["daemon" if victim else "server"] += 1
            if victim:
                with victim.remounting:
                    if is_git and chance.random() < 0.5:
                        soak_git.kill_with_its_git(victim.mount)
                    victim.mount.kill()
                    if every:
                        restores.on_kill(victim)
                    getattr(victim.mount, "start_without_waiting", victim.mount.start)()
            else:
                mortal.stop()
                time.sleep(chance.uniform(0, 0.5))
                mortal.start()
            if every and killed.total() % every == 0:
                restores.next()
            if killed.total() % 20 == 0:
                say(f"{killed.total()} kills, {sum(e.closed for e in editors)} closed writes")
        for writer in writers:
            writer.stopping = True
            writer.join()
            assert writer.error is None, writer.error
        for editor in editors:
            while editor.doubt:
                editor.step()
            editor.let_go()
        settle()
        time.sleep(1)
        scratch = server.scratch_files(brain)
        stored = brain.files()
        agree = all(_lasting(files_in(mount.path)) == _lasting(stored) for mount in mounts)
        for mount in mounts:
            mount.check_log()
    lines = collections.Counter(
        b"".join(stored.pop(log, b"") for log in LOGS + SHARED).splitlines(True)
    )
    stored = {
        path: text
        for path, text in stored.items()
        if not LEFTOVER.fullmatch(CONFLICT.sub("", path))
        # These servers write through `name.tmp`, and leave it if they are killed meanwhile.
        and not (kind in ("py", "go") and path.endswith(".tmp"))
    }
    sure = set().union(*(writer.sure for writer in writers))
    sure.update(b"# %b\n" % path.encode() for path in titled)
    unsure = set().union(*(writer.unsure for writer in writers))
    notes = {path: text for editor in editors for path, text in editor.notes.items() if text}
    notes |= {reverter.path: reverter.text for reverter in reverters}
    wrong = [path for path, text in notes.items() if stored.get(path) != text] + restores.lost
    undone = [revert for reverter in reverters for revert in reverter.undone]
    for name, odd in (
        ("reverts that did nothing", undone),
        ("lost", sure - lines.keys()),
        ("not as last written", wrong),
        ("doubled", [line for line, count in lines.items() if count > 1]),
        (
            "unexplained",
            [*(lines.keys() - sure - unsure), *(stored.keys() - notes.keys()), *scratch],
        ),
    ):
        if odd:
            say(f"{name}: {list(odd)[:20]}")
    return {
        "seconds": round(time.monotonic() - began),
        "daemon kills": killed["daemon"],
        "server kills": killed["server"],
        "restores": dict(restores.done),
        "earlier texts that a restore brought back": restores.revived,
        "closed writes through mounts": sum(editor.closed for editor in editors),
        "rewrites of shared notes": sum(rewriter.closed for rewriter in rewriters),
        "of those, with vim": sum(b" vim " in line for line in sure),
        "writes through the API": appender.closed + noter.closed,
        "reverts": sum(reverter.closed for reverter in reverters),
        "reverts that did nothing": len(undone),
        "lost": len(sure - lines.keys()) + len(wrong),
        "doubled": sum(count > 1 for count in lines.values()),
        "unexplained": len(lines.keys() - sure - unsure) + len(stored.keys() - notes.keys()),
        "scratch files": len(scratch),
        "views agree": agree,
        **(soak_git.commits(brain) if is_git else {}),
    }


def passed(figures):
    faults = ("lost", "doubled", "unexplained", "scratch files", "reverts that did nothing")
    return not any(figures[fault] for fault in faults) and figures["views agree"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--writes", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--server", choices=[*SERVERS, "garage", "git"], default="ts")
    parser.add_argument("--attach", action="store_true", help="two attached folders and a mount")
    parser.add_argument("--restores", action="store_true", help="with --attach, on serve")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that it unmounts.
    folder = Path(tempfile.mkdtemp(prefix="brainfs-soak-"))
    figures = soak(
        folder,
        options.kills,
        options.writes,
        options.seed,
        kind=options.server,
        attach=options.attach,
        every=15 * options.restores,
    )
    for name, value in figures.items():
        print(f"{name}: {value}")
    if not passed(figures):
        raise SystemExit(f"failed; the brain and the logs are in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
