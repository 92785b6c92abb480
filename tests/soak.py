"""Two mounts and a direct API writer on a real server, with daemons and server killed at random.

    python -m tests.soak --kills 1000 --writes 10000

The mounts reach the server over a delayed link. Everyone appends numbered lines to shared logs.
The mounts add lines to shared notes by rewriting them with sed, `mv` and vim, and the API writer
appends to those notes, or rewrites them if the server has conditional writes. Each mount also
rewrites, replaces, renames and deletes notes of its own. A write counts as closed when its program
reported success: it must then be there exactly once. One that failed may be there or not.
"""

import argparse
import collections
import contextlib
import os
import random
import re
import shutil
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import httpx

from tests.support.mounts import Mount, clean_env, tree
from tests.support.relay import Relay
from tests.support.servers import SERVERS, wait_for

LOGS = [f"logs/{number}.md" for number in range(3)]
SHARED = [f"shared/{number}.md" for number in range(2)]
NOTES = 25
REWRITES = {
    "sed": 'sed -i "1a $LINE" "$NOTE"',
    "mv": '{ cat "$NOTE" && echo "$LINE"; } >"$NOTE.$ME" && mv "$NOTE.$ME" "$NOTE"',
    # If the file has changed since vim read it, vim asks whether to write, and is told to.
    # It also gives up once dead runs have left a backup under each name that it tries.
    "vim": """rm -f "${NOTE%d}"?~; echo y | vim -u NONE -N -n -i NONE -T dumb --not-a-term \
    -X "$NOTE" --cmd 'set backupskip= backupdir=. writebackup' \
    -c "call append('$', \\$LINE)" -c 'try | write | catch | endtry' \
    -c 'if &modified | cquit | endif' -c quit""",
}
# What those programs leave behind when their mount dies under them, as on a disk that fails.
LEFTOVER = re.compile(r"shared/(sed\w{6}|\d+|\d\.md\.[ab]|\d\.m[a-z]~)")
CONFLICT = re.compile(r"\.conflict-[\w-]+")


class Writer(threading.Thread):
    def __init__(self, name, seed, pace):
        super().__init__(name=name, daemon=True)
        self.random = random.Random(f"{seed} {name}")
        self.pace = pace
        self.stopping = False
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
    """Adds lines to the shared notes with real programs, in a folder that dies with its mount."""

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
        with self.editor.remounting:
            root = os.open(self.editor.mount.path, os.O_PATH)
        try:
            subprocess.run(
                ["bash", "-c", f"cd /dev/fd/{root} && {REWRITES[self.how]}"],
                env=clean_env(NOTE=path, LINE=line.decode().strip(), ME=self.editor.name),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                pass_fds=[root],
                process_group=0,
                check=True,
            )
        finally:
            os.close(root)


class MountWriter(Writer):
    """Works relative to a descriptor, so that it never writes below a mount point that is bare."""

    def __init__(self, name, mount, seed, pace):
        super().__init__(name, seed, pace)
        self.mount = mount
        self.remounting = threading.Lock()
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


def soak(folder, kills, writes, seed=1, say=print, kind="ts", delay=0.02):
    """Run it, and return the figures."""
    chance = random.Random(seed)
    began = time.monotonic()
    killed = collections.Counter()
    with SERVERS[kind](folder / "server") as server, contextlib.ExitStack() as stack:
        brain = server.new_brain()
        for path in SHARED:
            brain.put(path, b"# %b\n" % path.encode())
        relay = stack.enter_context(Relay(server.url, delay))
        mounts = [Mount(folder / name, brain.name, "--url", relay.url) for name in "ab"]
        for mount in mounts:
            stack.callback(mount.close)
            mount.start()
        editors = [MountWriter(n, m, seed, 0.02) for n, m in zip("ab", mounts, strict=True)]
        rewriters = [Rewriter(editor, seed, 0.15) for editor in editors]
        agent = ApiWriter("api-notes", brain, seed, 0.3, SHARED, conditional=kind == "serve")
        appender = ApiWriter("api", brain, seed, 0.1, LOGS)
        writers = [*editors, *rewriters, agent, appender]
        for writer in writers:
            stack.callback(setattr, writer, "stopping", True)
            writer.start()
        while killed.total() < kills or sum(editor.closed for editor in editors) < writes:
            time.sleep(chance.uniform(0.05, 1.2))
            assert not any(writer.error for writer in writers), [w.error for w in writers]
            victim = chance.choice([*editors, None])
            killed["daemon" if victim else "server"] += 1
            if victim:
                with victim.remounting:
                    victim.mount.kill()
                    victim.mount.start()
            else:
                server.stop()
                time.sleep(chance.uniform(0, 0.5))
                server.start()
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
        wait_for(lambda: not any(mount.status()["pending"] for mount in mounts), 120)
        for mount in mounts * 3:
            mount.sync()
        time.sleep(1)
        scratch = [path for path in server.scratch_files(brain) if not path.endswith("notices")]
        reported = sum(len(mount.status()["possible_overwrites"]) for mount in mounts)
        stored = brain.files()
        agree = all(tree(mount.path) == stored for mount in mounts)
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
    # Where nothing can be set aside, a rewrite can overwrite an agent. That has to be reported.
    overwritten = agent.sure - lines.keys() if kind == "go" and reported else set()
    sure = set().union(*(writer.sure for writer in writers)) - overwritten
    sure.update(b"# %b\n" % path.encode() for path in SHARED)
    unsure = set().union(*(writer.unsure for writer in writers))
    notes = {path: text for editor in editors for path, text in editor.notes.items() if text}
    for name, odd in (
        ("lost", sure - lines.keys()),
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
        "closed writes through mounts": sum(editor.closed for editor in editors),
        "rewrites of shared notes": sum(rewriter.closed for rewriter in rewriters),
        "of those, with vim": sum(b" vim " in line for line in sure),
        "writes through the API": appender.closed + agent.closed,
        "agent's lines overwritten, and reported": len(overwritten),
        "lost": len(sure - lines.keys()) + sum(stored.get(p) != t for p, t in notes.items()),
        "doubled": sum(count > 1 for count in lines.values()),
        "unexplained": len(lines.keys() - sure - unsure) + len(stored.keys() - notes.keys()),
        "scratch files": len(scratch),
        "views agree": agree,
    }


def passed(figures):
    faults = (
        figures["lost"] + figures["doubled"] + figures["unexplained"] + figures["scratch files"]
    )
    return faults == 0 and figures["views agree"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--writes", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--server", choices=SERVERS, default="ts")
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="brainfs-soak-"))
    figures = soak(folder, options.kills, options.writes, options.seed, kind=options.server)
    for name, value in figures.items():
        print(f"{name}: {value}")
    if not passed(figures):
        raise SystemExit(f"failed; the brain and the logs are in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
