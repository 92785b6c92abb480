"""Times each command and route at a usual size and at ten times it, and what waits meanwhile.

All jobs work on one brain of `brainfs serve`, through a mount. Each checks its result.
"""

import argparse
import contextlib
import itertools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tests.support.history import moment
from tests.support.mounts import Mount
from tests.support.servers import BRAINFS
from tests.support.tokens import TokenServer, write_op

SECRET = b"a text that is to be forgotten"
EXTENSIONS = {"brain-extensions": "history, review, pages, erasures"}


def read_vault(folder):
    """Its notes, in an order that mixes the languages."""
    files = sorted(folder.rglob("*.md"), key=lambda file: (file.stat().st_size % 97, file))
    notes = {str(file.relative_to(folder)): file.read_bytes() for file in files}
    return {path: text + b"\n" for path, text in notes.items() if text.strip()}


class World:
    """A brain with `size` notes, and a past that grows in step with that."""

    def __init__(self, folder, vault, size, stack):
        assert len(vault) >= size, f"the vault needs {size:,} notes"
        self.size, self.notes = size, dict(itertools.islice(vault.items(), size))
        self.lines = [line for text in vault.values() for line in text.splitlines(keepends=True)]
        self.server = server = stack.enter_context(TokenServer(folder / "server"))
        self.owner = server.new_brain()
        self.ann = server.seen_by("ann", self.owner, admin=True)
        self.scout, self.scribe = (server.seen_by(name, self.owner) for name in ("scout", "scribe"))
        self.intern = server.seen_by("intern", self.owner, review=["."])
        self.owner.put("small.md", b"small\n")
        self.write(self.owner, "notes", self.notes)
        backend = server.backend(self.ann)
        self.mount = Mount(folder, backend.source, *backend.arguments, env=backend.env)
        stack.callback(self.mount.close)
        self.mount.start()

    def write(self, author, folder, files):
        ops = [write_op(f"{folder}/{path}", text) for path, text in files.items()]
        for start in range(0, len(ops), 250):
            batch = {"reason": "bench", "ops": ops[start : start + 250]}
            author.http.post("/documents/batch-ops", json=batch).raise_for_status()

    def some(self, share):
        return dict(itertools.islice(self.notes.items(), self.size // share))

    def run(self, *arguments, typed=b"", code=0):
        """The lines that a command prints."""
        command = ["env", "-C", self.mount.path, *BRAINFS, *arguments]
        env = self.mount.env | {"PYTHONSAFEPATH": "1"}
        result = subprocess.run(command, env=env, input=typed, capture_output=True)
        assert result.returncode == code, result.stderr[-2000:]
        return result.stdout.split(b"\n")[:-1]

    def count(self, start, *arguments):
        return sum(line.startswith(start) for line in self.run(*arguments))

    def items(self, route, body=None, **query):
        method = "POST" if body else "GET"
        reply = self.ann.http.request(method, route, params=query, json=body, headers=EXTENSIONS)
        return reply.raise_for_status().json()["items"]

    def rest(self):
        """Let the mount take in all that has happened, and index it."""
        self.mount.sync()
        self.run("fetch")
        self.run("log", "-n", "1")
        self.run("search", "small", "small.md")
        used = -1
        while (now := self.cpu_of_the_daemons()) > used + 0.03:
            used = now
            time.sleep(0.2)

    def cpu_of_the_daemons(self):
        pids = self.mount.pid, self.server.process.pid
        fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
        return sum(int(one[11]) + int(one[12]) for one in fields) / os.sysconf("SC_CLK_TCK")

    def cpu(self):
        return self.cpu_of_the_daemons() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


# Each scene makes a past, and gives its jobs: a name, what to do, and what that has to return.


def brain(w):
    size, url = w.size, w.server.url
    yield "`status`", lambda: bool(w.run("status", ".")), True
    yield "`doctor`", lambda: w.count(b"FAIL", "doctor", w.owner.name, "--url", url), 0
    yield (
        "`GET /documents`",
        lambda: len(w.items("/documents", dir="notes", recursive="true")),
        size,
    )
    yield "`GET /history`", lambda: len(w.items("/history")), min(size + 1, 2000)
    parts = [[one["version"], 0, min(one["size"], 4000)] for one in w.items("/history")]
    asked = {"parts": parts[: min(size // 2, 1000)]}
    yield "`POST /history/read`", lambda: len(w.items("/history/read", asked)), len(asked["parts"])
    backend, folder = w.server.backend(w.ann), w.mount.path.with_name("second")
    new = Mount(folder, backend.source, *backend.arguments, "-o", "noprefetch", env=backend.env)
    with contextlib.closing(new.start()):
        yield "`fetch`, on a new mount", lambda: new.run("fetch").returncode, 0
        yield "The first `log` there", lambda: new.run("log").stdout.count("\n"), size + 1


def notes(w):
    size, before = w.size, moment()
    w.write(w.scout, "notes", {path: b"Scout's.\n\n" + text for path, text in w.notes.items()})
    w.write(w.scribe, "notes", {p: b"Scout's.\n\n%b\nScribe's.\n" % t for p, t in w.notes.items()})
    w.rest()
    one = f"notes/{next(iter(w.notes))}"
    yield "`log` of one note", lambda: len(w.run("log", one)), 3
    yield "`diff` of it", lambda: w.count(b"+Scribe's.", "diff", one), 1
    yield "`log` of all notes, each edited twice", lambda: len(w.run("log", "notes")), 3 * size
    yield "`log -p` of them", lambda: w.count(b"diff --git", "log", "-p", "notes"), 3 * size
    yield "`log --by`", lambda: len(w.run("log", "--by", "scout", "notes")), size
    since = "diff", "--since", before, "notes"
    yield "`diff --since`", lambda: w.count(b"diff --git", *since), size
    yield "`diff --since --stat`", lambda: len(w.run(*since, "--stat")), size + 1
    grep = ["grep", "-rc", "Scout's", w.mount / ".brainfs" / "at" / before / "notes"]

    def read_the_past():
        return subprocess.run(grep, capture_output=True).stdout.count(b":0\n")

    yield "`grep -r` in `.brainfs/at`", read_the_past, size
    yield "`restore --by`", lambda: w.count(b"restored", "restore", "notes", "--by", "scout"), size
    w.rest()
    yield "`restore --at`", lambda: w.count(b"restored", "restore", "notes", "--at", before), size
    w.rest()
    assert all(w.owner.get(f"notes/{path}") == text for path, text in w.some(10).items())


def one_folder(w):
    before = moment()
    w.write(w.scout, "inbox", {f"{n}.md": text for n, text in enumerate(w.notes.values())})
    w.rest()
    name, by = "`restore --by` the author who made it", ("--by", "scout")
    yield name, lambda: w.count(b"removed", "restore", ".", *by, "--since", before), w.size
    w.rest()
    yield "`restore` of the deleted", lambda: w.count(b"restored", "restore", "inbox"), w.size


def log(w):
    words = (line.strip(b"#-*>` \t\r\n") for line in w.lines)
    lines = [b"- %d %b\n" % pair for pair in zip(range(w.size), filter(None, words), strict=False)]
    for line, author in zip(lines, itertools.cycle((w.scribe, w.scout))):
        author.append("log.md", line)
    w.rest()
    yield "`log -p` of a log by two authors", lambda: w.count(b"+- ", "log", "-p", "log.md"), w.size
    yield "`blame` of it", lambda: len(w.run("blame", "log.md")), w.size
    by = "log.md", "--by", "scout"
    yield "`diff --by`", lambda: w.count(b"+- ", "diff", *by), w.size // 2

    def restore():
        w.run("restore", *by)
        return (w.mount / "log.md").read_bytes()

    yield "`restore --by`", restore, b"".join(lines[::2])


def edits(w):
    lines = [b"%d %b\n" % (n, line.strip()[:60]) for n, line in enumerate(w.lines[:400])]
    lines = [line.decode(errors="ignore").encode() for line in lines]
    w.owner.put("plan.md", b"".join(lines))
    for number, author in zip(range(w.size // 10), itertools.cycle((w.scribe, w.scout))):
        lines[2 * number % len(lines)] = b"edit %d\n" % number
        author.put("plan.md", b"".join(lines))
    w.rest()
    yield "`blame` of a note with many edits", lambda: len(w.run("blame", "plan.md")), len(lines)
    yield "`restore --by`", lambda: w.count(b"restored", "restore", "plan.md", "--by", "scout"), 1


def long_note(w):
    lines = b"".join(w.lines)[: 550 * w.size].splitlines(keepends=True)[:-1]
    w.scribe.put("long.md", b"".join(lines))
    lines[::2] = [b"Changed: " + line for line in lines[::2]]
    w.scout.put("long.md", b"".join(lines))
    w.rest()
    changed = len(lines[::2])
    name = "`diff` of a long note, every other line changed"
    yield name, lambda: w.count(b"+Changed: ", "diff", "long.md"), changed
    yield "`diff --stat`", lambda: len(w.run("diff", "--stat", "long.md")), 2
    yield "`blame`", lambda: len(w.run("blame", "long.md")), len(lines)
    yield "`restore --by`", lambda: w.count(b"restored", "restore", "long.md", "--by", "scout"), 1


def review(w):
    proposed = {path: text + b"Proposed.\n" for path, text in w.some(2).items()}
    w.write(w.intern, "notes", proposed)
    count, by = len(proposed), ("--by", "intern")
    yield "`GET /review`, the first", lambda: len(w.items("/review")), count
    yield "`review`", lambda: len(w.run("review")), count
    yield "`review -p`", lambda: w.count(b"diff --git", "review", "-p"), count
    yield "`reject --by`", lambda: w.count(b"rejected", "reject", *by), count
    yield "`review --rejected -p`", lambda: w.count(b"diff --", "review", "--rejected", "-p"), count
    w.write(w.intern, "notes", proposed)
    w.items("/review")
    yield "`approve --by`", lambda: w.count(b"approved", "approve", *by), count
    assert all((w.mount / "notes" / path).read_bytes() == text for path, text in proposed.items())


def conflicts(w):
    mark = ".conflict-host-20260301T120000Z.md"
    copies = {path[:-3] + mark: text + b"Copied.\n" for path, text in w.some(10).items()}
    w.write(w.scout, "notes", copies)
    w.rest()
    yield "`conflicts`", lambda: w.count(b"+Copied.", "conflicts"), len(copies)


def forgetting(w):
    # With other line endings, so that the other scenes have made no copies of them.
    own = {path: text.replace(b"\n", b"\t\n") for path, text in w.notes.items()}
    w.write(w.scribe, "private", own)
    w.write(w.scout, "private", {path: b"Scout's.\n" + text for path, text in own.items()})
    w.write(w.scout, "private", {path: own[path] + SECRET for path in w.some(10)})
    w.rest()
    name = "`forget --text`, found in a tenth of the notes"
    yield name, lambda: len(w.run("forget", "--text", typed=SECRET)), 1
    assert not any(SECRET in w.owner.get(f"private/{path}") for path in w.some(10))
    w.rest()
    yield "`forget` of their folder", lambda: w.run("forget", "private")[0][:6], b"forgot"
    yield "`forget` of all", lambda: w.run("forget", ".")[0].startswith(b"forgot"), True


SCENES = {
    scene.__name__: scene
    for scene in (brain, notes, one_folder, log, edits, long_note, review, conflicts, forgetting)
}


class Sample(NamedTuple):
    seconds: float
    # Of the command, the daemon and the server together.
    cpu: float
    # The longest that a small request waited meanwhile.
    on_the_mount: float
    on_the_server: float


def measure(world, job, expected):
    is_done = threading.Event()

    def longest_wait(request):
        longest = 0
        while not is_done.wait(0.05):
            began = time.monotonic()
            assert request() == b"small\n"
            longest = max(longest, time.monotonic() - began)
        return longest

    requests = (world.mount / "small.md").read_bytes, lambda: world.owner.get("small.md")
    with ThreadPoolExecutor() as pool:
        waits = [pool.submit(longest_wait, request) for request in requests]
        began, cpu = time.monotonic(), world.cpu()
        try:
            result = job()
        finally:
            is_done.set()
        seconds, cpu = time.monotonic() - began, world.cpu() - cpu
    assert result == expected, f"{str(result)[:200]}, and not {str(expected)[:200]}"
    return Sample(seconds, cpu, *(wait.result() for wait in waits))


def print_table(sizes, samples):
    few, many = (f"{size:,} notes" for size in sizes)
    print(f"\n| Scene | Job | {few} | {many} | Ratio | CPU | `cat` waits | GET waits |")
    print("| --- " * 8 + "|")
    for (scene, name), by_size in samples.items():
        small, large = (
            Sample(*map(statistics.median, zip(*by_size[size], strict=True))) for size in sizes
        )
        cells = [scene.replace("_", " "), name, f"{small.seconds:.2f} s", f"{large.seconds:.2f} s"]
        cells += f"{large.seconds / small.seconds:.1f}", f"{small.cpu:.2f} → {large.cpu:.2f} s"
        cells += (f"{1000 * wait:.0f} ms" for wait in large[2:])
        print(f"| {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench.commands", description=__doc__)
    parser.add_argument("--vault", type=Path, required=True, help="a folder of markdown notes")
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=SCENES)
    parser.add_argument("--notes", type=int, default=200, help="the usual size")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    vault, sizes = read_vault(options.vault), (options.notes, 10 * options.notes)
    samples = defaultdict(lambda: defaultdict(list))
    for size in sizes * options.repeats:
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="brainfs-bench-"))
            world = World(Path(folder), vault, size, stack)
            for scene in options.scenes:
                world.rest()
                for name, job, expected in stack.enter_context(
                    contextlib.closing(SCENES[scene](world))
                ):
                    samples[scene, name][size].append(sample := measure(world, job, expected))
                    print(size, name, *(f"{one:.2f}" for one in sample), file=sys.stderr)
    print_table(sizes, samples)


if __name__ == "__main__":
    main()
