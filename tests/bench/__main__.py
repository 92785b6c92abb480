"""Measures brainfs beside rclone and the last release, and prints Markdown tables."""

import argparse
import compileall
import contextlib
import functools
import sys
import tempfile
from pathlib import Path

from tests.bench import everyday as daily
from tests.bench import growth as growing
from tests.bench import systems
from tests.bench import workloads as work
from tests.bench.chart import chart
from tests.bench.credentials import awkward_files, false_alarms
from tests.bench.merges import long_merges, real_merges
from tests.bench.notes import make_notes, real_notes
from tests.bench.tables import RCLONE, SEARCHES, median_seconds, print_table, with_earlier
from tests.support.garage import have_garage
from tests.support.servers import ROOT

PARTS = ["compare", "rest", "floor", "release", "local", "scale", "growth", "large", "httpfs"]
PARTS += ["everyday", "read_only", "merges", "credentials"]
FLOOR = "pyfuse3 from a dict"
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
        for number in range(repeats or options.repeats):
            # Every other round goes backwards, so that none always follows the same one.
            for name, own in list(samples.items())[:: -1 if number % 2 else 1]:
                print(f"measuring {name}", file=sys.stderr)
                for workload in entrants[name][2]:
                    workload(own.system, own)
        return {
            name: own.medians() | {"peak memory": own.system.peak} for name, own in samples.items()
        }


def table(title, results, options):
    runs = with_earlier(title, results, options.runs)
    print_table(title, runs)
    return runs


def stores():
    if not have_garage():
        print("\nGarage was not measured: no garage is on PATH.")
    kinds = {"TS server": systems.Brainfs, "serve": systems.OnServe, "Garage": systems.OnGarage}
    return {name: kind for name, kind in kinds.items() if name != "Garage" or have_garage()}


def compare(options, notes):
    later = (work.grep_again, work.cat_after_pause, *WRITING)
    ours = [work.first_rg, work.first_cat, work.in_turn(work.first_grep, *later), work.first_find]
    theirs = [work.in_turn(work.first_parallel_rg, *later), work.first_find]
    entrants = {name: (kind, notes, [*ours, work.ideal_copy]) for name, kind in stores().items()}
    entrants |= {
        RCLONE: (systems.Rclone, notes, theirs),
        FLOOR: (systems.Floor, notes, [READING]),
    }
    title = f"{len(notes):,} notes at a round trip of {options.rtt:g} ms"
    runs = table(title, measure(entrants, options), options)
    if options.chart:
        rows = [*SEARCHES, "grep -r again", "cp -r"]
        options.chart.write_text(chart(title, median_seconds(runs, rows), rows))


def everyday(options, notes):
    notes = real_notes(options.vault, len(notes)) if options.vault else notes
    workloads = [functools.partial(daily.writing, notes)]
    kinds = {"serve": systems.OnServe, RCLONE: systems.Rclone, "patient": systems.PatientRclone}
    for _ in range(options.repeats):  # Each round needs a new server.
        results = measure({name: (kind, {}, workloads) for name, kind in kinds.items()}, options, 1)
        if patient := results.pop("patient", None):  # In each row, rclone has its better setting.
            results[RCLONE] = {row: min(patient[row], own) for row, own in results[RCLONE].items()}
        table(f"Everyday work on {len(notes):,} notes", results, options)


def read_only(options, notes):
    kinds = {"serve": systems.OnServe, RCLONE: systems.Rclone, FLOOR: systems.Floor}
    entrants = {name: (kind, notes, [daily.reading_only]) for name, kind in kinds.items()}
    table(f"A read-only mount of {len(notes):,} notes", measure(entrants, options), options)


def rest(options, notes):
    resting = [work.in_turn(work.first_grep, work.idle, work.remote_change)]
    entrants = {name: (kind, notes, resting) for name, kind in stores().items()}
    table("At rest", measure(entrants, options, 1), options)


def floor(options, notes):
    entrants = {name: (kind, notes, [work.bare_commits]) for name, kind in stores().items()}
    table("The stores alone", measure(entrants, options), options)


def release(options, notes):
    both = [work.first_find, work.in_turn(work.first_grep, work.grep_again, *WRITING)]
    entrants = {}
    for name, kind in stores().items():
        entrants[name] = kind, notes, both
        entrants[f"{name}, {systems.RELEASE}"] = systems.released(kind), notes, both
    table("Beside the last release", measure(entrants, options), options)


def local(options, notes):
    table("A local brain", measure({"local": (systems.OnDisk, notes, [READING])}, options), options)


def scale(options, notes):
    many = 10 * len(notes)
    trees = {
        f"{many:,}": make_notes(many),
        f"{many:,} in one folder": make_notes(many, many),
    }
    floors = {FLOOR: systems.Floor, f"{FLOOR}, names expired": systems.FloorWithLookups}
    for name, kind in (dict(list(stores().items())[:2]) | floors).items():
        workloads = [READING] if name in floors else [READING, work.bare_listing]
        entrants = {f"{name}, {size}": (kind, tree, workloads) for size, tree in trees.items()}
        table(f"Ten times the notes, {name}", measure(entrants, options), options)


def growth(options, notes):
    kinds = stores() | {"local": systems.OnDisk}
    del kinds["TS server"]
    growing.report(kinds, options)


def large(options, notes):
    entrant = systems.Brainfs, {}, [work.large_file]
    table("A large file", measure({"TS server": entrant}, options, 1), options)


def httpfs(options, notes):
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as folder:
        listed, serial = work.httpfs_listing(Path(folder), options.rtt / 1000, 1)
    print(f"\nhttpfs: ls -l of 200 entries {listed:.2f} s, 200 HEADs in turn {serial:.2f} s")


def merges(options, notes):
    long_merges()
    if options.repositories:
        real_merges(options.repositories)


def credentials(options, notes):
    if options.vaults:
        false_alarms(options.vaults)
    else:
        awkward_files()


def main():
    parser = argparse.ArgumentParser(prog="packaging/bench.sh", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--only", nargs="+", metavar="COLUMN", help="measure only these")
    parser.add_argument("--notes", type=int, default=2000)
    parser.add_argument("--vault", type=Path, help="a folder of real notes, for everyday work")
    parser.add_argument("--rtt", type=float, default=20, help="in milliseconds")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--runs",
        type=Path,
        metavar="FILE",
        help="add this run to those in FILE, and print the median and the range of them all",
    )
    parser.add_argument(
        "--repositories", nargs="+", metavar="PATH", help="git repositories to mine for merges"
    )
    parser.add_argument(
        "--vaults",
        nargs="+",
        metavar="PATH",
        help="folders or git directories of notes in which to count suspected credentials",
    )
    parser.add_argument("--chart", type=Path, help="write an SVG chart here")
    options = parser.parse_args()
    if {"compare", "everyday", "read_only"} & {*options.parts} and RCLONE in (
        options.only or [RCLONE]
    ):
        print(f"rclone is {systems.rclone_version()}.")
    compileall.compile_dir(ROOT / "brainfs", quiet=1)  # As an installation does.
    print("In square brackets: HTTP requests; seconds of CPU in the mount's process.")
    for part in options.parts:
        before = systems.cpu_ticks()
        globals()[part](options, make_notes(options.notes))
        stolen, total = (now - then for now, then in zip(systems.cpu_ticks(), before, strict=True))
        print(f"\nThe host kept {stolen / total:.1%} of the CPU time from this machine.")


if __name__ == "__main__":
    main()
