"""Measures brainfs beside rclone and the last release, and prints Markdown tables."""

import argparse
import compileall
import contextlib
import sys
import tempfile
from pathlib import Path

from tests.bench import growth as growing
from tests.bench import systems
from tests.bench import workloads as work
from tests.bench.chart import chart
from tests.bench.notes import make_notes
from tests.support.garage import have_garage
from tests.support.servers import ROOT

PARTS = ["compare", "floor", "release", "local", "scale", "growth", "large", "httpfs"]
RCLONE = "rclone"
FLOOR = "pyfuse3 from a dict"
SEARCHES = ["first grep -r", "first rg", "first cat, in random order"]
# For a first search, rclone gets the reader that suits it best.
RCLONE_SEARCH = "first rg -j16"
# rclone's rows for those that it lacks.
RIVALS = dict.fromkeys(SEARCHES, RCLONE_SEARCH) | {"cp -r at best": "cp -r"}
READING = work.in_turn(work.first_grep, work.grep_again)
WRITING = (work.save, work.copy_and_remove)


def measure(entrants, options, repeats=None):
    """`entrants[name]` is a system, its notes and its workloads. They take turns in each round."""
    with contextlib.ExitStack() as stack:
        samples = {}
        for name, (kind, notes, _) in entrants.items():
            if not options.only or name in options.only:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="brainfs-bench-"))
                system = stack.enter_context(kind(Path(folder), notes, options.rtt / 1000))
                samples[name] = work.Samples(system)
        for _ in range(repeats or options.repeats):
            for name, own in samples.items():
                print(f"measuring {name}", file=sys.stderr)
                for workload in entrants[name][2]:
                    workload(own.system, own)
        return {
            name: own.medians() | {"peak memory": own.system.peak} for name, own in samples.items()
        }


def cell(row, result, rival=None):
    if not isinstance(result, work.Sample):
        return f"{result:.0f} MB" if result else ""
    seconds, requests, cpu = result
    if row == "idle":
        return f"{100 * cpu / seconds:.2f}% of a core"
    text = f"{seconds * 1000:.0f} ms" if seconds < 0.2 else f"{seconds:.2f} s"
    text += f" **{rival.seconds / seconds:.2f}×**" if rival else ""  # noqa: RUF001
    return text + (f" ({requests:.0f}; {cpu:.2f})" if cpu else "")


def table(title, results):
    """Times, each with its speed beside rclone's, its requests and the mount's CPU seconds."""
    print(f"\n{title}\n\n| | {' | '.join(results)} |\n" + "| --- " * (len(results) + 1) + "|")
    for row in dict.fromkeys(row for result in results.values() for row in result):
        rival = results.get(RCLONE, {}).get(RIVALS.get(row, row))
        cells = (
            cell(row, result.get(row), None if name == RCLONE else rival)
            for name, result in results.items()
        )
        print(f"| {row} | {' | '.join(cells)} |", flush=True)


def stores():
    if not have_garage():
        print("\nGarage was not measured: no garage is on PATH.")
    kinds = {"TS server": systems.Brainfs, "serve": systems.OnServe, "Garage": systems.OnGarage}
    return {name: kind for name, kind in kinds.items() if name != "Garage" or have_garage()}


def compare(options, notes):
    rest = (work.grep_again, work.cat_after_pause, *WRITING)
    ours = [work.first_rg, work.first_cat, work.in_turn(work.first_grep, *rest), work.first_find]
    theirs = [work.in_turn(work.first_parallel_rg, *rest), work.first_find]
    entrants = {name: (kind, notes, [*ours, work.ideal_copy]) for name, kind in stores().items()}
    entrants |= {
        RCLONE: (systems.Rclone, notes, theirs),
        FLOOR: (systems.Floor, notes, [READING]),
    }
    results = measure(entrants, options)
    title = f"{len(notes):,} notes at a round trip of {options.rtt:g} ms"
    table(title, results)
    if options.chart:
        results[RCLONE] |= dict.fromkeys(SEARCHES, results[RCLONE][RCLONE_SEARCH])
        options.chart.write_text(chart(title, results, [*SEARCHES, "grep -r again", "cp -r"]))
    resting = [work.in_turn(work.first_grep, work.idle, work.remote_change)]
    table("At rest", measure({n: (k, notes, resting) for n, k in stores().items()}, options, 1))


def floor(options, notes):
    entrants = {name: (kind, notes, [work.bare_commits]) for name, kind in stores().items()}
    table("The stores alone", measure(entrants, options))


def release(options, notes):
    both = [work.first_find, work.first_find, work.in_turn(work.fetched, *WRITING)]
    entrants = {}
    for name, kind in stores().items():
        entrants[name] = kind, notes, both
        entrants[f"{name}, {systems.RELEASE}"] = systems.released(kind), notes, both
    table("Beside the last release", measure(entrants, options))


def local(options, notes):
    table("A local brain", measure({"local": (systems.OnDisk, notes, [READING])}, options))


def scale(options, notes):
    many = 10 * len(notes)
    trees = {
        f"{len(notes):,}": notes,
        f"{many:,}": make_notes(many),
        f"{many:,} in one folder": make_notes(many, many),
    }
    floors = {FLOOR: systems.Floor, f"{FLOOR}, names expired": systems.FloorWithLookups}
    for name, kind in (dict(list(stores().items())[:2]) | floors).items():
        workloads = [READING] if name in floors else [READING, work.bare_listing]
        entrants = {f"{name}, {size}": (kind, tree, workloads) for size, tree in trees.items()}
        table("Ten times the notes", measure(entrants, options))


def growth(options, notes):
    kinds = stores() | {"local": systems.OnDisk}
    del kinds["TS server"]
    growing.report(kinds, options)


def large(options, notes):
    entrant = systems.Brainfs, {}, [work.large_file]
    table("A large file", measure({"TS server": entrant}, options, 1))


def httpfs(options, notes):
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
        listed, serial = work.httpfs_listing(Path(folder), options.rtt / 1000, 1)
    print(f"\nhttpfs: ls -l of 200 entries {listed:.2f} s, 200 HEADs in turn {serial:.2f} s")


def main():
    parser = argparse.ArgumentParser(prog="packaging/bench.sh", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--only", nargs="+", metavar="COLUMN", help="measure only these")
    parser.add_argument("--notes", type=int, default=2000)
    parser.add_argument("--rtt", type=float, default=20, help="in milliseconds")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "brainfs", quiet=1)  # As an installation does.
    print("In brackets: HTTP requests; seconds of CPU in the mount's process.")
    for part in options.parts:
        before = systems.cpu_ticks()
        globals()[part](options, make_notes(options.notes))
        stolen, total = (now - then for now, then in zip(systems.cpu_ticks(), before, strict=True))
        print(f"\nThe host kept {stolen / total:.1%} of the CPU time from this machine.")


if __name__ == "__main__":
    main()
