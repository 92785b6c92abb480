"""A brain in git, beside the same notes on `brainfs serve` and beside git alone.

    python -m tests.bench.git [--notes 2000 20000] [--commits 10 1000 20000] [--rtt 20]

The remote is `git http-backend` at the far end of a delayed link on the loopback interface.
"""

import argparse
import compileall
import contextlib
import os
import tempfile
from pathlib import Path

from tests.bench.attach import cell, check, run, timed
from tests.bench.notes import make_notes, write_notes
from tests.support.folders import Attached
from tests.support.git_hosts import PLAIN_GIT, HttpHost, Repository, git
from tests.support.mounts import clean_env
from tests.support.relay import Relay
from tests.support.servers import BRAINFS, ROOT, OwnServer


@contextlib.contextmanager
def remote(notes, commits, rtt):
    """A scratch folder, and the URL of a packed repository whose later commits change one note."""
    with tempfile.TemporaryDirectory(prefix="brainfs-bench-") as name:
        top = Path(name)
        bare, stream = Repository(top / "host").bare, []
        for number in range(commits):
            when = 1_700_000_000 + number
            stream.append(b"commit refs/heads/main\ncommitter Pat <p@q> %d +0000\ndata 0\n" % when)
            for path, text in ({"count.md": b"%d\n" % number} if number else notes).items():
                stream.append(b"M 644 inline %b\ndata %d\n%b\n" % (path.encode(), len(text), text))
        git(bare, "fast-import", input=b"".join(stream))
        git(bare, "repack", "-adq")
        with HttpHost(bare.parent) as host, Relay(host.url, rtt) as relay:
            yield top, f"{relay.url}/memory.git"


def attaching(count, options):
    notes, rows = make_notes(count, reuse=2000), {}
    with remote(notes, 1, options.rtt / 1000) as (top, url), OwnServer(top / "server") as server:
        server.stop()
        write_notes(server.root / "brains" / "b", notes)
        server.start()
        env = clean_env(XDG_STATE_HOME=top / "state", **PLAIN_GIT)

        def once(folder, *source):
            return timed(lambda: run(*BRAINFS, "attach", *source, folder, "--once", env=env))

        once(top / "warm", "--url", server.url, "b")
        with Relay(server.url, options.rtt / 1000) as relay:
            sources = {"git": [f"git+{url}"], "serve": ["--url", relay.url, "b"]}
            for number in range(options.rounds):
                for name, source in sources.items():
                    os.sync()
                    for row in ("First attach", "Nothing to do"):
                        seconds = once(top / f"{name}{number}", *source)
                        rows.setdefault(row, {}).setdefault(name, []).append(seconds)
                    check(top / f"{name}{number}", notes)
                clone = top / f"clone{number}"
                own = (top, "clone", "--bare", url, clone), (clone, "fetch")
                for row, command in zip(rows.values(), own, strict=True):
                    row.setdefault("alone", []).append(timed(lambda c=command: git(*c)))
    for row, columns in rows.items():
        print(f"| {row}, {count:,} notes | {' | '.join(map(cell, columns.values()))} |", flush=True)


def saving(commits, options):
    with remote(make_notes(2000), commits, options.rtt / 1000) as (top, url):
        folder = Attached(top / "a", f"git+{url}", env=PLAIN_GIT)
        with contextlib.closing(folder):
            start = timed(folder.start, folder.sync)
            folder.run("log", "-n", "1")  # History has taken the notes in by then.
            saves = [
                timed(lambda n=number: folder.put("saved.md", b"%d\n" % n), folder.sync)
                for number in range(9)
            ]
        assert git(top / "host" / "memory.git", "show", "main:saved.md").stdout == b"8\n"
    print(f"| {commits:,} | {start:.3g} | {cell(saves)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--notes", type=int, nargs="*", default=[2000, 20_000])
    parser.add_argument("--commits", type=int, nargs="*", default=[10, 1000, 20_000])
    parser.add_argument("--rtt", type=float, default=20, help="in milliseconds")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    compileall.compile_dir(ROOT / "brainfs", quiet=1)  # As an installation does.
    print("| Seconds | In git | On serve | git's bare clone or fetch |\n| --- | --- | --- | --- |")
    for count in options.notes:
        attaching(count, options)
    print("\n| Commits | First attach (s) | A save and `sync` (s) |\n| --- | --- | --- |")
    for commits in options.commits:
        saving(commits, options)
    print(f"\nThe load average was {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores.")


if __name__ == "__main__":
    main()
