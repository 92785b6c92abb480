"""How a first `grep -r` grows with the brain, in time and in each process's memory."""

import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.bench import systems
from tests.bench import workloads as work
from tests.bench.notes import make_notes
from tests.support.mounts import children

MOST_TIMES = 12
MOST_MEGABYTES = 300


class Run(NamedTuple):
    seconds: float
    requests: int
    # Seconds of CPU, and peak resident megabytes. Garage's own are left out.
    daemon_cpu: float
    server_cpu: float
    daemon: float
    helper: float
    server: float


def first_grep(system):
    """On a new mount, and a new `brainfs serve`, which has not looked at the brain yet."""
    if server := system.running if isinstance(system, systems.OnServe) else None:
        server.stop()
        server.start()
    samples = work.Samples(system)
    with system.mounted() as path:
        before = systems.cpu_seconds(server.process.pid) if server else 0
        work.first_grep(system, samples, path)
        seconds, requests, cpu = samples.medians()["first grep -r"]
        return Run(
            seconds,
            requests,
            cpu,
            systems.cpu_seconds(server.process.pid) - before if server else 0,
            systems.own_megabytes(system.pid),
            max(map(systems.own_megabytes, children(system.pid)), default=0),
            systems.own_megabytes(server.process.pid) if server else 0,
        )


def measure(kind, notes, options):
    """The run with the median time, but with the most memory that any run took."""
    with (
        tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder,
        kind(Path(folder), notes, options.rtt / 1000) as system,
    ):
        runs = sorted(first_grep(system) for _ in range(options.repeats))
    peaks = {name: max(getattr(run, name) for run in runs) for name in Run._fields[-3:]}
    return runs[len(runs) // 2]._replace(**peaks)


def report(kinds, options):
    """`kinds` has the systems by their names."""
    sizes = 5 * options.notes, 50 * options.notes
    brains = [make_notes(size, reuse=options.notes) for size in sizes]
    print(f"\nA first grep -r at a round trip of {options.rtt:g} ms\n")
    print("| | Notes | Time | Requests | CPU: daemon, server | MB: daemon, helper, server |")
    print("| --- " * 6 + "|")
    verdicts = []
    for name, kind in kinds.items():
        if options.only and name not in options.only:
            continue
        runs = []
        for notes in brains:
            print(f"measuring {name} with {len(notes):,} notes", file=sys.stderr)
            runs.append(run := measure(kind, notes, options))
            cpu = ", ".join(f"{seconds:.1f}" for seconds in run[2:4] if seconds)
            memory = ", ".join(f"{megabytes:.0f}" for megabytes in run[4:] if megabytes)
            cells = f"{run.seconds:.1f} s | {run.requests:.0f} | {cpu} s | {memory}"
            print(f"| {name} | {len(notes):,} | {cells} |", flush=True)
        few, many = runs
        times, peak = many.seconds / few.seconds, max(many[4:])
        met = "within" if times <= MOST_TIMES and peak <= MOST_MEGABYTES else "NOT within"
        verdicts.append(
            f"{name}: {times:.1f} times as long ({many.daemon_cpu / few.daemon_cpu:.1f} times the "
            f"daemon's CPU) and {peak:.0f} MB, {met} {MOST_TIMES} times and {MOST_MEGABYTES} MB."
        )
    print("", *verdicts, sep="\n")
