"""Scores the search on LoCoMo: python -m tests.bench.ranking PATH/locomo10.json

The data is by Maharana and others, in snap-research/LoCoMo. Its licence keeps it out of brainfs.
"""

import argparse
import json
import math
import random
import re
import statistics
import tempfile
import time
from pathlib import Path

from tests.bench.notes import write_notes
from tests.support.model import ServerWithModel, default_model
from tests.support.servers import OwnServer, wait_for

# Each row's mode, and whether its questions have a typo.
ROWS = {
    "Words": ("bm25", False),
    "Words, with one typo": ("bm25", True),
    "Semantic": ("semantic", False),
    "Hybrid": ("hybrid", False),
    "Hybrid, with one typo": ("hybrid", True),
}
# The ranking was tuned on the first, third, fifth… conversation.
HALVES = ("Tuning half", "Held-out half")


def notes_of(conversation):
    """A note for each session: its date as the heading, and then a line for each turn."""
    notes = {}
    for name, turns in conversation.items():
        if re.fullmatch(r"session_\d+", name):
            lines = (f"{turn['speaker']}: {' '.join(turn['text'].split())}\n" for turn in turns)
            notes[f"{name}.md"] = (
                f"# {conversation[f'{name}_date_time']}\n\n{''.join(lines)}".encode()
            )
    return notes


def questions_of(sample, notes):
    """Each with the notes that hold its evidence. Those of category 5 have no answer."""
    for item in sample["qa"]:
        named = {f"session_{n}.md" for n in re.findall(r"D(\d+):", " ".join(item["evidence"]))}
        if item["category"] < 5 and (relevant := named & notes.keys()):
            yield item["question"], relevant


def with_typo(question):
    """Two neighbouring letters of the longest word change places."""
    word = max(re.findall(r"[A-Za-z]+", question), key=len)
    at = random.Random(question).choice([n for n in range(len(word) - 1) if word[n] != word[n + 1]])
    return question.replace(word, word[:at] + word[at + 1] + word[at] + word[at + 2 :], 1)


def ndcg(paths, relevant):
    gains = [1 / math.log2(rank + 2) for rank in range(10)]
    found = sum(gain for gain, path in zip(gains, paths, strict=False) if path in relevant)
    return found / sum(gains[: len(relevant)])


def score(server, sample, rows):
    """The nDCG@10 of each question, by row."""
    brain, notes = server.new_brain(), notes_of(sample["conversation"])
    write_notes(server.root / "brains" / brain.name, notes)

    def ask(query, mode):
        reply = brain.http.post("/search", json={"query": query, "mode": mode, "topK": 10})
        assert reply.raise_for_status().json().get("mode", "bm25") == mode
        return reply.json()

    if isinstance(server, ServerWithModel):
        began = time.monotonic()
        wait_for(lambda: not ask("ready", "hybrid")["unembedded"], 3600, interval=1)
        size = sum(map(len, notes.values())) / 1e3
        print(f"embedded {size:.0f} kB in {time.monotonic() - began:.0f} s", flush=True)
    scores = {row: [] for row in rows}
    for question, relevant in questions_of(sample, notes):
        for row, (mode, has_typo) in rows.items():
            chunks = ask(with_typo(question) if has_typo else question, mode)["chunks"]
            scores[row].append(ndcg([chunk["path"] for chunk in chunks], relevant))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("locomo", type=Path)
    parser.add_argument("--model", default="default", help="a model's folder, or 'none'")
    arguments = parser.parse_args()
    has_model = arguments.model != "none"
    rows = {row: how for row, how in ROWS.items() if has_model or how[0] == "bm25"}
    if arguments.model == "default":
        default_model()
    with tempfile.TemporaryDirectory() as folder:
        server = (ServerWithModel if has_model else OwnServer)(folder)
        server.model = arguments.model
        with server:
            scored = [score(server, s, rows) for s in json.loads(arguments.locomo.read_bytes())]
    columns = dict(zip(HALVES, (scored[::2], scored[1::2]), strict=True)) | {"All": scored}
    sizes = (f"{name} ({sum(len(s['Words']) for s in part):,})" for name, part in columns.items())
    print(f"| nDCG@10 | {' | '.join(sizes)} |\n" + "| --- " * 4 + "|")
    for row in rows:
        means = (statistics.mean(n for s in part for n in s[row]) for part in columns.values())
        print(f"| {row} | {' | '.join(f'{mean:.3f}' for mean in means)} |")


if __name__ == "__main__":
    main()
