"""Moving and removing a large folder, beside rclone and as the folder grows.

    python -m tests.bench.moves [--parts compare growth others] [--vault PATH] [--rounds 3]

Each round renames the folder once more. A time ends when the store's disk shows the result, and
the CPU seconds include what history and the search index do afterwards.
"""

import argparse
import compileall
import contextlib
import os
import statistics
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

from brainfs.system.files import sync_filesystem
from tests.bench import systems
from tests.bench.notes import NEEDLE, make_notes, real_notes, write_notes
from tests.support.folders import Attached
from tests.support.mounts import Mount, brainfs, sh, tree
from tests.support.relay import Relay
from tests.support.servers import ROOT, wait_for

PARTS = ["compare", "growth", "others"]
OTHER = "other/note.md"
LONG = 900
COLUMNS = [
    "Until the command returns",
    "Until stored",
    "Requests",
    "CPU: daemon",
    "CPU: server",
    "Longest `cat`",
    "Longest `GET`",
    "Peak: daemon",
    "Peak: server",
]


class Run(NamedTuple):
    returned: float
    stored: float
    requests: float = 0
    daemon_cpu: float = 0
    server_cpu: float = 0
    longest_cat: float = 0
    longest_get: float = 0
    daemon_megabytes: float = 0
    server_megabytes: float = 0


def print_rows(title, rows):
    forms = ["{:.2f} s"] * 2 + ["{:.0f}"] + ["{:.2f} s"] * 4 + ["{:.0f} MB"] * 2
    print(f"\n{title}\n\n| | {' | '.join(COLUMNS)} |\n" + "| --- " * (len(COLUMNS) + 1) + "|")
    for name, run in rows.items():
        cells = (form.format(one) if one else "" for form, one in zip(forms, run, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def median(runs):
    return Run(*map(statistics.median, zip(*runs, strict=True)))


def repository(options):
    """The files of a folder of notes that have been committed to git."""
    vault, count = options.vault, options.notes
    notes = real_notes(vault, count) if vault else make_notes(count)
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
        write_notes(Path(folder), notes)
        git = "git -c user.name=A -c user.email=a@example.org -c gc.auto=0"
        sh(f"{git} init -q; {git} add .; {git} commit -qm Notes", folder)
        return tree(folder)


@contextlib.contextmanager
def longest(ask):
    """Calls `ask` again and again during the block. The list gets the time of each call."""
    times, done = [], threading.Event()

    def keep_asking():
        while not done.wait(0.1):
            began = time.monotonic()
            ask()
            times.append(time.monotonic() - began)

    thread = threading.Thread(target=keep_asking)
    thread.start()
    try:
        yield times
    finally:
        done.set()
        thread.join()


class Bench:
    """A system whose brain has `files` in the folder `f0`, and one other note."""

    def __init__(self, stack, kind, files, options):
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="brainfs-bench-")))
        notes = {f"f0/{path}": data for path, data in files.items()} | {OTHER: b"Another note."}
        self.system = stack.enter_context(kind(folder, notes, options.rtt / 1000))
        self.server = getattr(self.system, "running", None)
        self.files, self.moves, self._stack = files, 0, stack
        self.daemons = []

    def start(self, kind=Mount, url=None):
        """A mount or an attached folder that has every file, in its history and index too."""
        system = self.system
        if isinstance(system, systems.Rclone):
            path = self._stack.enter_context(system.mounted())
            sh("find . -type f -print0 | xargs -0 -P16 -n64 cat | wc -c", path, timeout=LONG)
            return argparse.Namespace(path=path, pid=system.pid)
        backend, folder = system.backend, system.folder / f"daemon-{len(self.daemons)}"
        arguments = ["--url", url] if url else backend.arguments
        daemon = kind(folder, backend.source, *arguments, env=system.environment())
        self._stack.callback(daemon.check_log)
        self._stack.callback(daemon.close)
        self.daemons.append(daemon.start())
        if kind is Mount:
            daemon.run("fetch")
        self.settle()
        return daemon

    def settle(self):
        """Until no process has any work left."""
        for daemon in self.daemons:
            daemon.sync(LONG)
            for command in (["search", NEEDLE], ["log", "-n", "1"]):  # Each waits for its work.
                brainfs(*command, daemon.path, env=daemon.env, timeout=LONG)
        pids = [daemon.pid for daemon in self.daemons]
        pids += [self.server.process.pid] if self.server else []
        used = -1
        while (now := sum(map(systems.cpu_seconds, pids))) > used + 0.2:  # Probes cost a little.
            used = now
            time.sleep(1.5)

    def measure(self, command, daemon, is_done, *, watched=None, relay=None):
        """`command` runs in `daemon`. The other figures are about `watched`, if that is given."""
        watched, relay, server = watched or daemon, relay or self.system.relay, self.server
        pids = watched.pid, server.process.pid if server else None
        brain = server.brain(self.system.backend.source) if server else None

        def counts():
            cpu = (systems.cpu_seconds(pid) if pid else 0 for pid in pids)
            return relay.requests if relay else 0, *cpu

        os.sync()
        with (
            longest((watched.path / OTHER).read_bytes) as cats,
            longest(lambda: brain and brain.get(OTHER)) as gets,
        ):
            before, began = counts(), time.monotonic()
            sh(command, daemon.path, timeout=LONG)
            returned = time.monotonic() - began
            is_done()
            stored = time.monotonic() - began
            self.settle()
        return Run(
            returned,
            stored,
            *(now - then for now, then in zip(counts(), before, strict=True)),
            0 if isinstance(watched, Attached) else max(cats, default=0),
            max(gets) if brain else 0,
            *(systems.own_megabytes(pid) if pid else 0 for pid in pids),
        )

    def arrival(self, root, old, new):
        """It waits for one file after another, so it costs one `stat` every 4 ms."""

        def wait():
            for path in self.files if new else ():
                wait_for(lambda: os.path.exists(f"{root}/{new}/{path}"), LONG, 0.004)  # noqa: B023
            for path in self.files:
                wait_for(lambda: not os.path.exists(f"{root}/{old}/{path}"), LONG, 0.004)  # noqa: B023

        return wait

    def move(self, daemon, watched=None, relay=None):
        old, new, self.moves = f"f{self.moves}", f"f{self.moves + 1}", self.moves + 1
        root = (
            watched.path
            if isinstance(watched, Attached) and watched is not daemon
            else self.system.stored
        )
        wait = self.arrival(root, old, new)
        run = self.measure(f"mv {old} {new}", daemon, wait, watched=watched, relay=relay)
        assert self.system.stored_files(new) == self.files
        assert not self.system.stored_files(old)
        return run

    def remove(self, daemon):
        old = f"f{self.moves}"
        return self.measure(f"rm -rf {old}", daemon, self.arrival(self.system.stored, old, None))


def bare_renames(files, rounds):
    """What this disk takes to rename each file once and sync them all, in a plain loop."""
    runs = []
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as top:
        write_notes(Path(top, "f0"), files)
        for number in range(rounds):
            old, new = f"{top}/f{number}", f"{top}/f{number + 1}"
            os.sync()
            began = time.monotonic()
            for folder in {os.path.dirname(path) for path in files}:
                os.makedirs(f"{new}/{folder}", exist_ok=True)
            for path in files:
                os.rename(f"{old}/{path}", f"{new}/{path}")
            sync_filesystem(descriptor := os.open(top, os.O_RDONLY))
            os.close(descriptor)
            runs.append(Run(0, time.monotonic() - began))
    return median(runs)


def moving(kind, files, options, front=Mount):
    """The median of the moves, and then one removal."""
    print(f"measuring {kind.__name__} with {len(files):,} files", file=sys.stderr)
    with contextlib.ExitStack() as stack:
        bench = Bench(stack, kind, files, options)
        daemon = bench.start(front)
        moved = median([bench.move(daemon) for _ in range(options.rounds)])
        # rclone deletes one file after another, and an attached folder halts at such a loss.
        removes = kind is not systems.Rclone and front is Mount
        return moved, bench.remove(daemon) if removes else None


def compare(options):
    files = repository(options)
    print(f"rclone is {systems.rclone_version()}.")
    ours, removal = moving(systems.OnServe, files, options)
    theirs, _ = moving(systems.Rclone, files, options)
    rows = {"`mv` on `brainfs serve`": ours, "`mv` on rclone": theirs}
    rows["A bare rename of each file, and one sync"] = bare_renames(files, options.rounds)
    rows["`rm -r` on `brainfs serve`, once"] = removal
    print_rows(f"A folder of {len(files):,} files, with its `.git`", rows)
    print(f"\nThe move is {theirs.stored / ours.stored:.2f} times as fast as on rclone.")


def growth(options):
    rows = {}
    for count in (options.files, 10 * options.files):
        runs = moving(systems.OnServe, make_notes(count, reuse=500), options)
        rows[f"`mv` of {count:,}"], rows[f"`rm -r` of {count:,}, once"] = runs
    print_rows("Ten times the files, on `brainfs serve`", rows)
    runs = list(rows.values())
    for name, few, many in zip(("mv", "rm -r"), runs[:2], runs[2:], strict=True):
        times, cpu = many.stored / few.stored, sum(many[3:5]) / sum(few[3:5])
        print(f"\n`{name}` takes {times:.1f} times as long, and {cpu:.1f} times the CPU.")


def heard(files, options, kind):
    """The figures of a second daemon, while the folder is moved on a mount."""
    with contextlib.ExitStack() as stack:
        bench = Bench(stack, systems.OnServe, files, options)
        relay = stack.enter_context(Relay(bench.server.url, options.rtt / 1000))
        mover, watched = bench.start(), bench.start(kind, relay.url)
        run = median([bench.move(mover, watched, relay) for _ in range(options.rounds)])
        assert tree(watched.path / f"f{bench.moves}") == files
        return run


def others(options):
    files = make_notes(options.files, reuse=500)
    rows = {}
    local = moving(systems.OnDisk, files, options)
    rows["`mv` on a local brain"], rows["`rm -r` on a local brain, once"] = local
    rows["`mv` in an attached folder"], _ = moving(systems.OnServe, files, options, Attached)
    rows["A second mount that hears of the move"] = heard(files, options, Mount)
    rows["An attached folder that hears of it, until it is there"] = heard(files, options, Attached)
    print_rows(f"A folder of {len(files):,} notes", rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--vault", type=Path, help="a folder of real notes, for `compare`")
    parser.add_argument("--notes", type=int, default=2000, help="how many `compare` moves")
    parser.add_argument("--files", type=int, default=5000, help="how many the other parts move")
    parser.add_argument("--rtt", type=float, default=20, help="in milliseconds")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "brainfs", quiet=1)
    for part in options.parts:
        globals()[part](options)


if __name__ == "__main__":
    main()
