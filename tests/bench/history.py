"""Measures what history costs: on the workloads, and on the disk."""

import argparse
import contextlib
import random
import sys
import tempfile
from pathlib import Path

from brainfs.engine.history import database
from brainfs.engine.history.contents import Contents
from brainfs.engine.history.records import Observation, Source
from brainfs.engine.history.writer import HistoryWriter
from brainfs.stores.base import MIB, Bytes, Entry
from brainfs.text import when
from tests.bench import systems
from tests.bench import workloads as work
from tests.bench.notes import make_notes
from tests.support import backends
from tests.support.history import log
from tests.support.mounts import Mount

PARTS = ["workloads", "appends"]
# Each with its share of rounds. A first search varies most, and writes would disturb the next one.
WORKLOADS = [
    (work.first_find, 1),
    (work.in_turn(work.first_grep), 3),
    (work.in_turn(work.fetched, work.grep_again, work.save, work.copy_and_remove), 1),
]


def workloads(folder, options):
    """The two take turns on one server, and in each round the other goes first."""
    notes = make_notes(options.notes)
    with systems.Brainfs(folder, notes, 0.02) as system:
        arguments = system.backend.arguments
        samples = [work.Samples(system), work.Samples(system)]
        sides = list(zip(samples, (["-o", "history=0"], []), ([], []), strict=True))
        for workload, share in WORKLOADS:
            for number in range(share * options.repeats):
                print(f"round {number + 1}", file=sys.stderr)
                for own, option, starts in sides[:: -1 if number % 2 else 1]:
                    system.backend.arguments, system.start_times = arguments + option, starts
                    workload(system, own)
    off, on = (own.medians(starts) for own, _, starts in sides)
    print(f"\n| {len(notes):,} notes at 20 ms | `history=0` | With history | Cost | Daemon's CPU |")
    print("| --- " * 5 + "|")
    for row, without in off.items():
        times = " | ".join(f"{side[row].seconds * 1000:.0f} ms" for side in (off, on))
        cpu = " → ".join(f"{side[row].cpu * 1000:.0f}" for side in (off, on)) + " ms"
        cost = on[row].seconds / without.seconds - 1
        print(f"| {row} | {times} | {cost:+.0%} | {cpu if without.cpu else ''} |", flush=True)


@contextlib.contextmanager
def written_directly(state):
    """Gives the mount's own writer, since a mount would take hours to see so many versions."""
    state.mkdir(mode=0o700, parents=True)
    with contextlib.closing(database.connect(state)) as db:
        writer = HistoryWriter(db, Contents(db, 64 * MIB), "bench")
        yield writer.write


def local_mount(folder):
    backend = backends.on_disk(folder / "home")
    return Mount(folder, backend.source, env=backend.env), backend.brain


def appends(folder, options):
    chance = random.Random(1)
    words = next(iter(make_notes(1).values())).decode().split()
    lines = [
        f"2026-01-05T{n // 3600:02}:{n // 60 % 60:02}:{n % 60:02}Z {chance.getrandbits(32):08x} "
        f"{' '.join(chance.choices(words, k=4))}\n".encode()
        for n in range(options.appends)
    ]
    size = sum(map(len, lines))
    mount, brain = local_mount(folder / "mounted")
    with contextlib.closing(mount.start()):
        for line in lines:
            with (mount / "log").open("ab") as file:
                file.write(line)
        mount.sync()
        rows = {f"Through a mount, which made {len(log(mount))} versions": mount.state}
        mount.unmount()
    assert brain.get("log") == b"".join(lines)
    with written_directly(folder / "single") as write:
        observations, length = [], 0
        for line in lines:
            entry = Entry("log", length := length + len(line))
            observations.append(
                Observation(Source.SENT, "log", when.now(), entry, Bytes(line), "log")
            )
        for start in range(0, len(observations), 10):
            write(observations[start : start + 10])
    rows["Each append as a version of its own"] = folder / "single"
    print(f"\n| {len(lines):,} appends, a log of {size / 1000:.0f} kB | History | ÷ the log |")
    print("| --- " * 3 + "|")
    for row, state in rows.items():
        used = sum(file.stat().st_size for file in state.glob("history.db*"))
        print(f"| {row} | {used / 1000:.0f} kB | {used / size:.2f} |")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench.history", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--notes", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--appends", type=int, default=10_000)
    options = parser.parse_args()
    for part in (workloads, appends):
        if part.__name__ in options.parts:
            with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
                part(Path(folder), options)


if __name__ == "__main__":
    main()
