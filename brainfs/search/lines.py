"""The line of a note that answers a query best."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from brainfs.search.notes import describe
from brainfs.search.query import Term
from brainfs.search.words import Word, compose, fold, stem, tokens

Span = tuple[int, int]

_WIDTH = 400
_LEAD = 80
# In a long note, the best of this many matching lines is good enough.
_MOST_LINES = 200
_MOST_SPANS = 50
# A line, or a part of a very long one, which ends with a word if it can.
_PIECE = re.compile(r".{1,2000}\S{0,500}")


class Line(NamedTuple):
    number: int
    text: str
    # Where the matches are in `text`, in order.
    spans: list[Span]


class _Matcher:
    def __init__(self, term: Term) -> None:
        self.term = term
        self._stems = term.words if term.is_prefix else tuple(map(stem, term.words))
        # Stemming changes only the end of a word, so each form of it starts like this.
        self.heads = [word[: max(len(word) - 2, 1)] for word in self._stems]

    def _fits(self, place: int, word: str) -> bool:
        wanted = self._stems[place]
        if self.term.is_prefix:
            return word.startswith(wanted) if place == len(self._stems) - 1 else word == wanted
        return word.startswith(self.heads[place]) and stem(word) == wanted

    def spans(self, line: Sequence[Word], following: Sequence[str]) -> Iterator[Span]:
        """The matches that start in `line`. A phrase may go on in the `following` words."""
        words, length = [*(token.word for token in line), *following], len(self._stems)
        for first in range(min(len(line), len(words) - length + 1)):
            if self._fits(0, words[first]) and all(
                self._fits(place, words[first + place]) for place in range(1, length)
            ):
                yield line[first].start, line[min(first + length, len(line)) - 1].end


def _matching(text: str, terms: Sequence[Term]) -> Iterator[tuple[tuple[int, int], list[Span]]]:
    """For each line that matches: how many terms it has, how many as typed, and where in `text`."""
    matchers = [_Matcher(term) for term in terms]
    reach = max((len(term.words) for term in terms), default=1) - 1
    for piece in _PIECE.finditer(text):
        line, folded, start = piece[0], fold(piece[0]), piece.start()
        if not (likely := [m for m in matchers if m.heads[0] in folded]):
            continue
        later = (word for p in _PIECE.finditer(text, piece.end()) for word in fold(p[0]).split())
        words, following = list(tokens(line)), list(itertools.islice(later, reach))
        found = {m: list(itertools.islice(m.spans(words, following), _MOST_SPANS)) for m in likely}
        if matched := [m.term for m, spans in found.items() if spans]:
            as_typed = sum(term.typed in line.lower() for term in matched)
            spans = sorted(itertools.chain(*found.values()))
            yield (len(matched), as_typed), [(start + a, start + b) for a, b in spans]


def has_any(text: str, terms: Sequence[Term]) -> bool:
    return bool(terms) and any(_matching(compose(text), terms))


def best_line(readings: Sequence[str], terms: Sequence[Term]) -> Line:
    """The first line with the most terms. Without any, the first line of the body."""
    best: tuple[tuple[int, int], str, list[Span]] = (0, 0), "", []
    texts = map(compose, readings)
    matching = ((merit, text, spans) for text in texts for merit, spans in _matching(text, terms))
    for found in itertools.islice(matching, _MOST_LINES):
        if found[0] > best[0]:
            best = found
        if found[0] == (len(terms), len(terms)):
            break
    _, text, spans = best
    return _shortened(_line_at(text, spans) if spans else _opening(readings[0]))


def _line_at(text: str, spans: Sequence[Span]) -> Line:
    start, end = text.rfind("\n", 0, spans[0][0]) + 1, text.find("\n", spans[0][0])
    line = text[start:] if end < 0 else text[start:end]
    return Line(text.count("\n", 0, start) + 1, line, [(a - start, b - start) for a, b in spans])


def _opening(text: str) -> Line:
    body = text[describe(text).body_start :].lstrip("\n") or text
    return Line(text.count("\n", 0, len(text) - len(body)) + 1, body.partition("\n")[0], [])


def _shortened(line: Line) -> Line:
    """A long line is cut around its first match. Matches that overlap become one."""
    text, start = line.text, 0
    if len(text) > _WIDTH and line.spans:
        start = min(max(line.spans[0][0] - _LEAD, 0), len(text) - _WIDTH)
    end, before = start + _WIDTH, "…" * (start > 0)
    spans: list[Span] = []
    for first, last in (span for span in line.spans if span[0] < end):
        first, last = first - start + len(before), min(last, end) - start + len(before)
        if spans and first <= spans[-1][1]:
            first, last = spans[-1][0], max(last, spans.pop()[1])
        spans.append((first, last))
    return Line(line.number, before + text[start:end] + "…" * (end < len(text)), spans)
