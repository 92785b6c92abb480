"""Times `brainfs search` beside `grep -r`: python -m tests.bench.search [--notes N] [--hybrid]

With `--vault PATH`, it compares the CPU time for a tenth of those notes with that for all of them.
"""

import argparse
import contextlib
import itertools
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.bench.notes import NEEDLE, make_notes, real_notes, write_notes
from tests.bench.systems import cpu_seconds, peak_megabytes
from tests.support import backends
from tests.support.model import OFFLINE_WITH_MODEL, default_model
from tests.support.mounts import Mount, sh
from tests.support.servers import BRAINFS, OwnServer, Server, wait_for

# Every tenth note has the first word, and every note has the others many times.
QUERIES = (NEEDLE, "agent memory review")
WITH_A_TYPO = f"{NEEDLE} reveiw"
# To embed so many different notes takes hours. A copy gets its own vectors without that work.
TEXTS_FOR_HYBRID = 30
QUESTIONS = ("sync", "how do I recover a deleted file", "如何同步笔记", "จะกู้คืนไฟล์ที่ลบไปได้อย่างไร")


def timed(command, folder, env):
    """From the start of the process to its end."""
    began = time.monotonic()
    output = subprocess.check_output(
        ["env", "-C", folder, *command], env=env, text=True, stderr=subprocess.DEVNULL
    )
    return time.monotonic() - began, output.splitlines()


def measure(mount, notes, rounds):
    def search(query, *options):
        return timed([*BRAINFS, "search", query, *options], mount.path, mount.env)

    expected = sorted(path for path, text in notes.items() if NEEDLE.encode() in text)
    rows = {"`fetch`": timed([*BRAINFS, "fetch"], mount.path, mount.env)[0]}
    rows["first search, which builds the index"], _ = search(NEEDLE)
    timed(["grep", "-rl", NEEDLE], mount.path, mount.env)
    greps = []
    searches = {query: [] for query in (*QUERIES, WITH_A_TYPO)}
    for _ in range(rounds):
        seconds, paths = timed(["grep", "-rl", NEEDLE], mount.path, mount.env)
        assert sorted(paths) == expected
        greps.append(seconds)
        for query in [*searches] * 5:
            seconds, lines = search(query)
            assert len(lines) == min(20, len(expected))
            searches[query].append(seconds)
    every = search(NEEDLE, "--limit", str(len(notes)))[1]
    assert sorted(line.split(":")[0] for line in every) == expected
    grep = rows["warm `grep -r`"] = statistics.median(greps)
    rows = {name: f"{seconds:.2f} s" for name, seconds in rows.items()}
    for query, taken in searches.items():
        seconds = statistics.median(taken)
        rows[f"`search '{query}'`"] = f"{seconds:.3f} s, 1/{grep / seconds:.0f} of `grep -r`"
    sh("echo ' quokka' >> topic-000/note-00000.md", mount.path)
    seconds, lines = search("quokka")
    assert len(lines) == 1
    size = sum(file.stat().st_size for file in mount.state.glob("search-*"))
    return rows | {
        "search after an edit": f"{seconds:.3f} s",
        "peak memory of the daemon": f"{peak_megabytes(mount.pid):.0f} MB",
        "index on disk": f"{size / 1e6:.0f} MB",
    }


def measure_hybrid(mount, notes, rounds):
    def search(query, mode):
        seconds, lines = timed([*BRAINFS, "search", query, "--mode", mode], mount.path, mount.env)
        assert len(lines) >= min(20, len(notes) // 10)
        return seconds

    search(NEEDLE, "hybrid")
    wait_for(lambda: mount.status()["embedding"]["embedded"] == len(notes), 3600, interval=1)
    times = {(query, mode): [] for query in QUERIES for mode in ("bm25", "hybrid")}
    for query, mode in [*times] * 5 * rounds:
        times[query, mode].append(search(query, mode))
    size = sum(file.stat().st_size for file in mount.state.glob("vectors-*"))
    return {
        f"`search '{query}' --mode {mode}`": f"{statistics.median(taken):.3f} s"
        for (query, mode), taken in times.items()
    } | {
        "peak memory of the daemon, with the model": f"{peak_megabytes(mount.pid):.0f} MB",
        "vectors on disk": f"{size / 1e6:.0f} MB",
    }


def costs(pid, ask, ping, rounds):
    """The CPU seconds of a daemon or a server, and its slowest answer to `ping` as it indexes."""

    def cost(query):
        began = cpu_seconds(pid)
        assert ask(query)
        return cpu_seconds(pid) - began

    waits = [0.0]
    with ThreadPoolExecutor() as pool:
        first = pool.submit(cost, QUESTIONS[0])
        while not first.done():
            began = time.monotonic()
            ping()
            waits.append(time.monotonic() - began)
            time.sleep(0.1)
    rows = {"first search": first.result(), "longest wait meanwhile, by the clock": max(waits)}
    return rows | {f"`{q}`": statistics.median(map(cost, [q] * rounds)) for q in QUESTIONS}


def measure_real(notes, rounds):
    with tempfile.TemporaryDirectory() as folder, OwnServer(folder) as server:
        brain = server.new_brain()
        write_notes(server.root / "brains" / brain.name, notes)

        def recall(query):
            return brain.http.post("/recall", json={"query": query}, timeout=600).json()["hits"]

        def read():
            brain.get(next(iter(notes)))

        served = costs(server.process.pid, recall, read, rounds)
        mount = Mount(Path(folder) / "mount", brain.name, "--url", server.url)
        with contextlib.closing(mount.start()):
            assert mount.run("fetch").returncode == 0

            def search(query):
                return timed([*BRAINFS, "search", query], mount.path, mount.env)[1]

            mounted = costs(mount.pid, search, mount.status, rounds)
    sides = {"`recall`": served, "`search`": mounted}
    return {f"{side}: {row}": n for side, rows in sides.items() for row, n in rows.items()}


def compare_sizes(vault, rounds):
    notes = real_notes(vault)
    tenth = dict(list(notes.items())[::10])
    few, many = measure_real(tenth, rounds), measure_real(notes, rounds)
    print(f"| CPU seconds | {len(tenth):,} notes | {len(notes):,} notes | Times as long |")
    print("| --- " * 4 + "|")
    for row in few:
        print(f"| {row} | {few[row]:.3f} | {many[row]:.3f} | {many[row] / few[row]:.1f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--notes", type=int, default=20_000)
    parser.add_argument("--store", choices=["ts", "serve", "local"], default="ts")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--hybrid", action="store_true", help="beside a search by words")
    parser.add_argument("--vault", type=Path, help="a copy of obsidianmd/obsidian-help")
    arguments = parser.parse_args()
    if arguments.vault:
        compare_sizes(arguments.vault, arguments.rounds)
        return
    notes = make_notes(arguments.notes)
    if arguments.hybrid:
        default_model()
        texts = list(notes.values())[:TEXTS_FOR_HYBRID]
        notes = dict(zip(notes, itertools.cycle(texts)))
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if arguments.store == "local":
            backend = backends.on_disk(folder)
        else:
            kind = Server if arguments.store == "ts" else OwnServer
            backend = backends.on_server(stack.enter_context(kind(folder)))
        write_notes(folder / "brains" / backend.source, notes)
        env = backend.env | OFFLINE_WITH_MODEL
        mount = Mount(folder / "mount", backend.source, *backend.arguments, env=env)
        stack.enter_context(contextlib.closing(mount)).start()
        rows = (measure_hybrid if arguments.hybrid else measure)(mount, notes, arguments.rounds)
        mount.check_log()
    size = sum(map(len, notes.values())) / 1e6
    print(f"| {len(notes):,} notes ({size:.0f} MB) | {arguments.store} |\n| --- | --- |")
    sys.stdout.writelines(f"| {name} | {value} |\n" for name, value in rows.items())


if __name__ == "__main__":
    main()
