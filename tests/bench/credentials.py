"""How often review suspects a credential in real notes, and how long it looks."""

import random
import string
import subprocess
import time
from pathlib import Path

from brainfs.text.credentials import added_credentials


def notes_in(place):
    """The markdown of a folder, or of HEAD in a git directory, by path."""
    if not (place / "HEAD").is_file():
        paths = (path for path in sorted(place.rglob("*.md")) if path.is_file())
        return {str(path.relative_to(place)): path.read_bytes() for path in paths}
    git = ["git", "--git-dir", place]
    names = subprocess.check_output([*git, "ls-tree", "-rz", "--name-only", "HEAD"], text=True)
    paths = [path for path in names.split("\0") if path.endswith(".md")]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    notes = {}
    with subprocess.Popen([*git, "cat-file", "--batch"], **pipes) as reader:
        for path in paths:
            reader.stdin.write(f"HEAD:{path}\n".encode())
            reader.stdin.flush()
            size = reader.stdout.readline().split()[-1]
            if size != b"missing":
                notes[path] = reader.stdout.read(int(size) + 1)[:-1]
    return notes


def false_alarms(places):
    """Each note counts as new. The marked ones are listed, for a look at whether they are false."""
    added_credentials(b"", b"This loads the rules.")
    print("\n| Notes of | Notes | MB | Marked | CPU for each |\n" + "| --- " * 5 + "|")
    marked = []
    for place in map(Path, places):
        notes = notes_in(place)
        if not notes:
            raise SystemExit(f"{place} has no markdown files")
        began = time.process_time()
        found = {path: kinds for path in notes if (kinds := added_credentials(b"", notes[path]))}
        each = 1000 * (time.process_time() - began) / len(notes)
        size = sum(map(len, notes.values())) / 1e6
        print(f"| {place} | {len(notes):,} | {size:.1f} | {len(found)} | {each:.1f} ms |")
        marked += (f"{place}: {path}: {', '.join(kinds)}" for path, kinds in found.items())
    print("", *marked, sep="\n")


def awkward_files():
    """Files of one line, on which a pattern could take quadratic time."""
    generator = random.Random(0)

    def tokens(size):
        tails = (generator.choices(string.ascii_letters, k=36) for _ in range(size // 41))
        return " ".join("ghp_" + "".join(tail) for tail in tails).encode()

    def repeated(part):
        return lambda size: part * (size // len(part))

    makers = {
        "One letter": repeated(b"a"),
        "Full stops": repeated(b"."),
        "Labels": repeated(b"token="),
        "Starts of URLs": repeated(b"postgres://a:b"),
        "Starts of web tokens": repeated(b"eyJ"),
        "Starts of private keys": repeated(b"-----BEGIN %s KEY-----" % b"PRIVATE"),
        "Tokens": tokens,
        "UTF-16": repeated("The key is lost. ".encode("utf-16-le")),
        "Random bytes": generator.randbytes,
    }
    added_credentials(b"", b"This loads the rules.")
    print("\n| CPU for a line of | 1 MB | 4 MB |\n| --- | --- | --- |")
    for name, make in makers.items():
        cells = []
        for data in map(make, (10**6, 4 * 10**6)):
            began = time.process_time()
            added_credentials(b"", data)
            cells.append(f"{time.process_time() - began:.2f} s")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
