"""Two mounts and a direct API writer on the real server, with daemons and server killed at random.

    python -m tests.soak --kills 200 --writes 10000

Everyone appends numbered lines to shared logs. Each mount also rewrites, replaces, renames and
deletes notes of its own. A write counts as closed when `close` returned success: it must then be
there exactly once. One that failed may be there once or not at all.
"""

import argparse
import collections
import contextlib
import os
import random
import shutil
import tempfile
import threading
import time
from pathlib import Path

import httpx

from tests.support.mounts import Mount, tree
from tests.support.servers import Server, wait_for

LOGS = [f"logs/{number}.md" for number in range(3)]
NOTES = 25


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

    def append(self, write, failure):
        line = self.next_line()
        try:
            write(self.random.choice(LOGS), line)
        except failure:
            self.unsure.add(line)
            raise
        self.sure.add(line)
        self.closed += 1


class ApiWriter(Writer):
    def __init__(self, brain, seed, pace):
        super().__init__("api", seed, pace)
        self.brain = brain

    def step(self):
        with contextlib.suppress(httpx.HTTPError):
            self.append(self.brain.append, httpx.HTTPError)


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


def soak(folder, kills, writes, seed=1, say=print):
    """Run it, and return the figures."""
    chance = random.Random(seed)
    began = time.monotonic()
    killed = collections.Counter()
    with Server(folder / "server") as server, contextlib.ExitStack() as stack:
        brain = server.new_brain()
        mounts = [Mount(folder / name, brain.name, "--url", server.url) for name in "ab"]
        for mount in mounts:
            stack.callback(mount.close)
            mount.start()
        editors = [MountWriter(n, m, seed, 0.02) for n, m in zip("ab", mounts, strict=True)]
        writers = [*editors, ApiWriter(brain, seed, 0.1)]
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
        time.sleep(1)
        stored = brain.files()
        agree = all(tree(mount.path) == stored for mount in mounts)
        for mount in mounts:
            mount.check_log()
    lines = collections.Counter(b"".join(stored.pop(log, b"") for log in LOGS).splitlines(True))
    sure = set().union(*(writer.sure for writer in writers))
    unsure = set().union(*(writer.unsure for writer in writers))
    notes = {path: text for editor in editors for path, text in editor.notes.items() if text}
    return {
        "seconds": round(time.monotonic() - began),
        "daemon kills": killed["daemon"],
        "server kills": killed["server"],
        "closed writes through mounts": sum(editor.closed for editor in editors),
        "appends through the API": writers[-1].closed,
        "lost": len(sure - lines.keys()) + sum(stored.get(p) != t for p, t in notes.items()),
        "doubled": sum(count > 1 for count in lines.values()),
        "unexplained": len(lines.keys() - sure - unsure) + len(stored.keys() - notes.keys()),
        "views agree": agree,
    }


def passed(figures):
    faults = figures["lost"] + figures["doubled"] + figures["unexplained"]
    return faults == 0 and figures["views agree"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--writes", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="brainfs-soak-"))
    figures = soak(folder, options.kills, options.writes, options.seed)
    for name, value in figures.items():
        print(f"{name}: {value}")
    if not passed(figures):
        raise SystemExit(f"failed; the brain and the logs are in {folder}")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
