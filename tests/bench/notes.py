"""The notes that every system is measured on."""

import os
import random

NEEDLE = "heliotrope"
_WORDS = "agent memory project note wiki index task plan review decision context source".split()  # noqa: SIM905


def make_notes(count, per_folder=50):
    """About 3.9 kB each. Every tenth holds the word that `grep` looks for."""
    chance = random.Random(count)
    notes = {}
    for number in range(count):
        lines = [" ".join(chance.choices(_WORDS, k=10)) for _ in range(chance.randint(20, 100))]
        lines += [NEEDLE] * (number % 10 == 0)
        notes[f"topic-{number // per_folder:03}/note-{number:05}.md"] = "\n".join(lines).encode()
    return notes


def write_notes(root, notes):
    root.mkdir(parents=True, exist_ok=True)
    for path, text in notes.items():
        (root / path).parent.mkdir(exist_ok=True)
        (root / path).write_bytes(text)
        os.utime(root / path, (1.7e9, 1.7e9))
