"""How an attached folder's work grows with ten times the notes, in seconds of CPU.

    python -m tests.bench.attach_growth [--notes 2000]

Each row is one `attach --once` on `brainfs serve`. The longest step is the most CPU time that the
command used without letting its other tasks run, which is how long a daemon would not answer.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from tests.bench.attach import cpu_seconds, run
from tests.bench.notes import make_notes, write_notes
from tests.support.folders import files_in
from tests.support.mounts import clean_env
from tests.support.servers import OwnServer

# Nobody can ask anything during the start, which ends when the background work begins.
_WATCHED = """
import atexit, functools, time, trio
from brainfs.cli import main

class Steps(trio.abc.Instrument):
    longest = None
    def before_task_step(self, task):
        self.began = time.thread_time()
    def after_task_step(self, task):
        if self.longest is not None or task.name.endswith("keep_running"):
            self.longest = max(self.longest or 0, time.thread_time() - self.began)

trio.run = functools.partial(trio.run, instruments=[steps := Steps()])
atexit.register(lambda: print(steps.longest))
main()
"""


def rows(top, server, count):
    """Each workload's name, the CPU seconds of the command and the server, and the longest step."""
    notes, env = make_notes(count, reuse=2000), clean_env(XDG_STATE_HOME=top / "state")

    def once(folder, how="--once"):
        here, there = sum(os.times()[2:4]), cpu_seconds(server.process.pid)
        attach = "attach", "b", top / folder, "--url", server.url, how
        longest = float(run(sys.executable, "-c", _WATCHED, *attach, env=env).splitlines()[-1])
        return sum(os.times()[2:4]) - here, cpu_seconds(server.process.pid) - there, longest

    def both_ways(what):
        yield f"Sending {what}", once("up")
        yield f"Fetching {what}", once("down")
        assert files_in(top / "down") == files_in(top / "up")

    write_notes(top / "up", notes)
    yield "`--dry-run` of new notes", once("up", "--dry-run")
    yield from both_ways("new notes")
    yield "Nothing to do", once("down")
    write_notes(top / "up", {path: b"edited\n" + text for path, text in notes.items()})
    yield from both_ways("an edit of each note")
    for path in list(notes)[: count * 2 // 5]:
        (top / "up" / path).unlink()
    yield from both_ways("the deletion of two in five")
    write_notes(top / "up", {f"part-{n}/.brainfsignore": b"*.o\n" for n in range(count // 50)})
    yield from both_ways("a `.brainfsignore` for each 50 notes")
    write_notes(top / "up", {"large.bin": os.urandom(count * 5000)})
    yield from both_ways("one file, of 5 kB for each note")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--notes", type=int, default=2000)
    few, runs = parser.parse_args().notes, []
    for count in (few, 10 * few):
        runs.append({})
        with tempfile.TemporaryDirectory() as top, OwnServer(Path(top, "server")) as server:
            server.new_brain("b")
            for name, figures in rows(Path(top), server, count):
                print(count, name, [round(value, 2) for value in figures], file=sys.stderr)
                runs[-1][name] = figures
    print(f"| {few:,}, {10 * few:,} notes | Command (s) | Times | Server (s) | Longest step (s) |")
    print("| --- " * 5 + "|")
    for name in runs[0]:
        pairs = list(zip(runs[0][name], runs[1][name], strict=True))
        here, there, longest = (f"{one:.2f}, {ten:.2f}" for one, ten in pairs)
        print(f"| {name} | {here} | {pairs[0][1] / pairs[0][0]:.1f} | {there} | {longest} |")


if __name__ == "__main__":
    main()
