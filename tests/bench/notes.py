"""The notes that every system is measured on."""

import os
import random

NEEDLE = "heliotrope"
_WORDS = "agent memory project note wiki index task plan review decision context source".split()  # noqa: SIM905


def make_notes(count, per_folder=50, reuse=None):
    """About 3.9 kB each. Every tenth holds the word that `grep` looks for.

    With `reuse`, they draw on that many texts, which is quicker. Each has a last line of its own.
    """
    chance = random.Random(count)
    texts = [
        "\n".join(" ".join(chance.choices(_WORDS, k=10)) for _ in range(chance.randint(20, 100)))
        for _ in range(reuse or count)
    ]
    notes = {}
    for number in range(count):
        lines = [texts[number % len(texts)], *[NEEDLE] * (number % 10 == 0)]
        lines += [str(number)] * bool(reuse)
        notes[f"topic-{number // per_folder:03}/note-{number:05}.md"] = "\n".join(lines).encode()
    return notes


def real_notes(vault, count=None):
    """The first markdown files of a folder, by path. With more than it has, they repeat."""
    files = sorted(vault.rglob("*.md"))
    notes = {}
    for number in range(count or len(files)):
        lap, index = divmod(number, len(files))
        path, text = files[index].relative_to(vault), files[index].read_bytes()
        notes[f"copy-{lap}/{path}" if lap else str(path)] = text + b"%d\n" % lap * bool(lap)
    return notes


def write_notes(root, notes):
    root.mkdir(parents=True, exist_ok=True)
    for folder in {os.path.dirname(path) for path in notes}:
        (root / folder).mkdir(parents=True, exist_ok=True)
    for path, text in notes.items():
        with open(f"{root}/{path}", "wb", buffering=0) as file:
            file.write(text)
            os.utime(file.fileno(), (1.7e9, 1.7e9))
