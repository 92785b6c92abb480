"""Scores the search on public collections: python -m tests.bench.ranking --locomo FILE

Each collection is given by its path, since none is a part of brainfs. docs/reference/search.md says
who made them and where they are.
"""

import argparse
import json
import math
import random
import re
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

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


class Sample(NamedTuple):
    """The notes of one brain, and its questions, each with the gain of every relevant note."""

    notes: dict[str, bytes]
    questions: list[tuple[str, dict[str, int]]]


def conversation(sample):
    """A note for each session: its date as the heading, and then a line for each turn."""
    sessions, notes, questions = sample["conversation"], {}, []
    for name, turns in sessions.items():
        if re.fullmatch(r"session_\d+", name):
            lines = (f"{turn['speaker']}: {' '.join(turn['text'].split())}\n" for turn in turns)
            notes[f"{name}.md"] = f"# {sessions[f'{name}_date_time']}\n\n{''.join(lines)}".encode()
    for item in sample["qa"]:
        named = {f"session_{n}.md" for n in re.findall(r"D(\d+):", " ".join(item["evidence"]))}
        # The questions of category 5 have no answer.
        if item["category"] < 5 and (relevant := named & notes.keys()):
            questions.append((item["question"], dict.fromkeys(relevant, 1)))
    return Sample(notes, questions)


def locomo(file):
    samples = [conversation(sample) for sample in json.loads(file.read_bytes())]
    return {"LoCoMo, tuning half": samples[::2], "LoCoMo, other half": samples[1::2]} | {
        "LoCoMo": samples
    }


def records(file):
    """Those of a file in the SMART format, each with its fields by their letters, on one line."""
    for record in re.split(r"(?m)^\.I .*\n", file.read_text())[1:]:
        parts = re.split(r"(?m)^\.([A-Z]) *\n", record)[1:]
        fields = {}
        for letter, text in zip(parts[::2], parts[1::2], strict=True):
            fields[letter] = " ".join([fields.get(letter, ""), *text.split()]).strip()
        yield fields


def abstracts(documents, queries, labels, gain):
    """Documents and queries are numbered by their places. `gain` takes a label's third column."""
    notes = {
        f"wiki/{n}.md": f"---\nname: {json.dumps(fields['T'])}\n---\n{fields['W']}\n".encode()
        for n, fields in enumerate(records(documents), 1)
    }
    gains = {}
    for query, document, code, *_ in map(str.split, labels.read_text().strip().splitlines()):
        gains.setdefault(int(query), {})[f"wiki/{document}.md"] = gain(int(code))
    asked = enumerate(records(queries), 1)
    return [Sample(notes, [(fields["W"], gains[n]) for n, fields in asked if n in gains])]


def cranfield(folder):
    files = (folder / name for name in ("cran.all.1400", "cran.qry", "cranqrel"))
    return {"Cranfield": abstracts(*files, lambda code: 5 - code if 1 <= code <= 4 else 0)}


def cisi(folder):
    files = (folder / f"CISI.{name}" for name in ("ALL", "QRY", "REL"))
    return {"CISI": abstracts(*files, lambda _: 1)}


def with_typo(question):
    """Two neighbouring letters of the longest word change places."""
    word = max(re.findall(r"[A-Za-z]+", question), key=len)
    at = random.Random(question).choice([n for n in range(len(word) - 1) if word[n] != word[n + 1]])
    return question.replace(word, word[:at] + word[at + 1] + word[at] + word[at + 2 :], 1)


def ndcg(paths, gains):
    def discounted(ranked):
        return sum(gain / math.log2(rank + 2) for rank, gain in enumerate(ranked[:10]))

    best = sorted(gains.values(), reverse=True)
    return discounted([gains.get(path, 0) for path in paths]) / discounted(best)


def score(server, sample, rows):
    """The nDCG@10 of each question, by row."""
    brain = server.new_brain()
    write_notes(server.root / "brains" / brain.name, sample.notes)

    def ask(query, mode):
        asked = {"query": query, "mode": mode, "topK": 10}
        reply = brain.http.post("/search", json=asked, timeout=600).raise_for_status().json()
        assert reply["mode"] == mode
        return reply

    if isinstance(server, ServerWithModel):
        wait_for(lambda: not ask("ready", "hybrid")["unembedded"], 3600, interval=1)
    scores = {row: [] for row in rows}
    for question, gains in sample.questions:
        for row, (mode, has_typo) in rows.items():
            chunks = ask(with_typo(question) if has_typo else question, mode)["chunks"]
            scores[row].append(ndcg([chunk["path"] for chunk in chunks], gains))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--locomo", type=Path, help="the file locomo10.json")
    parser.add_argument("--cranfield", type=Path, help="the folder with cran.all.1400")
    parser.add_argument("--cisi", type=Path, help="the folder with CISI.ALL")
    parser.add_argument("--model", default="none", help="a model's folder, or 'default'")
    arguments = parser.parse_args()
    columns = {}
    for read in (locomo, cranfield, cisi):
        if path := getattr(arguments, read.__name__):
            columns |= read(path)
    if not columns:
        parser.error("name at least one collection")
    has_model = arguments.model != "none"
    rows = {row: how for row, how in ROWS.items() if has_model or how[0] == "bm25"}
    if arguments.model == "default":
        default_model()
    samples = {id(sample): sample for column in columns.values() for sample in column}
    with tempfile.TemporaryDirectory() as folder:
        server = (ServerWithModel if has_model else OwnServer)(folder)
        server.model = arguments.model
        with server:
            scored = {key: score(server, sample, rows) for key, sample in samples.items()}
    print(f"| nDCG@10 | Questions | {' | '.join(rows)} |\n" + "| --- " * (len(rows) + 2) + "|")
    for name, column in columns.items():
        scores = [[n for sample in column for n in scored[id(sample)][row]] for row in rows]
        means = " | ".join(f"{statistics.mean(row):.3f}" for row in scores)
        print(f"| {name} | {len(scores[0]):,} | {means} |")


if __name__ == "__main__":
    main()
