"""Measures brainfs beside rclone, sshfs and the local disk, and prints Markdown tables."""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from tests.bench import systems, workloads
from tests.bench.chart import chart
from tests.bench.notes import make_notes
from tests.support.garage import have_garage

PARTS = ["compare", "scale", "large", "k2v", "httpfs"]
READING = [workloads.walk, workloads.grep]
EVERYTHING = [*READING, workloads.copy_and_remove, workloads.save]
CHARTED = ["first find", "first ls -lR", "first grep -r", "grep -r again", "cp -r", "rm -r"]


def measure(kind, notes, rtt, work, repeats):
    print(f"measuring {kind.__name__}, {len(notes)} notes, {rtt * 1000:g} ms", file=sys.stderr)
    with (
        tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder,
        kind(Path(folder), notes, rtt) as system,
    ):
        samples = workloads.Samples(system)
        for _ in range(repeats):
            for workload in work:
                workload(system, samples)
        if system.start_times:
            samples.add("start", statistics.median(system.start_times))
        return samples.medians() | {"peak memory": system.peak}


def cell(result):
    if isinstance(result, tuple):
        seconds, requests = result
        time = f"{seconds * 1000:.0f} ms" if seconds < 0.2 else f"{seconds:.2f} s"
        return f"{time} ({requests:.0f})" if requests else time
    return f"{result:.0f} MB" if result else ""


def table(title, results, ratios=()):
    """`ratios` are pairs of columns to divide."""
    columns = [*results, *(f"{top} ÷ {bottom}" for top, bottom in ratios)]
    print(f"\n{title} (HTTP requests in brackets)\n\n| | {' | '.join(columns)} |")
    print("| --- " * (len(columns) + 1) + "|")
    for row in next(iter(results.values())):
        cells = [cell(result.get(row)) for result in results.values()]
        for pair in ratios:
            top, bottom = (results[name].get(row) for name in pair)
            cells.append(f"{top[0] / bottom[0]:.1f}" if isinstance(top, tuple) and bottom else "")
        if row == "idle":
            cells[0] = f"{next(iter(results.values()))[row][1]:.0f} requests in 10 s"
        print(f"| {row} | {' | '.join(cells)} |", flush=True)


def compare(options, notes, milliseconds):
    rtt, small = milliseconds / 1000, make_notes(options.sshfs_notes)
    entrants = {
        "brainfs": (systems.Brainfs, notes, [*EVERYTHING, workloads.remote_change]),
        "rclone": (systems.Rclone, notes, EVERYTHING),
        "rclone, 5 min stale": (systems.StaleRclone, notes, READING),
        f"sshfs, {len(small)} notes": (systems.Sshfs, small, EVERYTHING),
        "local disk": (systems.System, notes, EVERYTHING),
    }
    results = {
        name: measure(kind, own, rtt, work, options.repeats)
        for name, (kind, own, work) in entrants.items()
        if name == "brainfs" or not options.alone
    }
    title = f"{len(notes):,} notes at a round trip of {milliseconds:g} ms"
    table(title, results, [] if options.alone else [("rclone", "brainfs")])
    if options.chart and not options.alone and milliseconds == max(options.rtt):
        options.chart.write_text(chart(title, results, CHARTED))


def main():
    parser = argparse.ArgumentParser(prog="packaging/bench.sh", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--notes", type=int, default=2000)
    parser.add_argument("--sshfs-notes", type=int, default=100)
    parser.add_argument("--rtt", type=float, nargs="+", default=[20, 0], help="in milliseconds")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--alone", action="store_true", help="leave the other systems out")
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    options = parser.parse_args()
    notes, rtt, repeats = make_notes(options.notes), max(options.rtt) / 1000, options.repeats
    at = f"at {max(options.rtt):g} ms"
    if "compare" in options.parts:
        for milliseconds in options.rtt:
            compare(options, notes, milliseconds)
    if "scale" in options.parts:
        many = 10 * options.notes
        trees = {
            f"{options.notes:,}": notes,
            f"{many:,}": make_notes(many),
            f"{many:,} in one folder": make_notes(many, many),
        }
        results = {n: measure(systems.Brainfs, t, rtt, READING, repeats) for n, t in trees.items()}
        first, *others = trees
        table(f"brainfs with more notes {at}", results, [(other, first) for other in others])
    if "large" in options.parts:
        table(
            f"A large file {at}",
            {"brainfs": measure(systems.Brainfs, {}, rtt, [workloads.large_file], 1)},
        )
    if "k2v" in options.parts and have_garage():
        kinds = {"Garage": systems.BrainfsOnGarage, "brain server": systems.Brainfs}
        table(
            f"Stores {at}", {n: measure(k, notes, rtt, READING, repeats) for n, k in kinds.items()}
        )
    elif "k2v" in options.parts:
        print("\nK2V was not measured: no garage is on PATH.")
    if "httpfs" in options.parts:
        with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
            listed, serial = workloads.httpfs_listing(Path(folder), rtt, repeats)
        print(
            f"\nhttpfs {at}: ls -l of 200 entries {listed:.2f} s, 200 HEADs in turn {serial:.2f} s"
        )


if __name__ == "__main__":
    main()
