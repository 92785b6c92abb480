"""The line of a note that answers a query best."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from brainfs.search.notes import describe
from brainfs.search.query import Term
from brainfs.search.stems import ENGLISH, language_of, stems, untagged
from brainfs.search.words import UNSPACED, Word, compose, fold, name_parts, tokens

Span = tuple[int, int]
# The weight of the terms that a line has, and how many of them it has as they were typed.
_Merit = tuple[float, int]

_WIDTH = 400
_LEAD = 80
_MOST_SPANS = 50
# So many letters of a script without spaces tell whether a line is worth a closer look.
_HEAD = 8
# A line, or a part of a very long one, which ends with a word if it can.
_PIECE = re.compile(r".{1,2000}\S{0,500}")


class Line(NamedTuple):
    """A line to show, which is cut if it is long. Lines count from 1."""

    number: int
    text: str
    # Where the matches are in `text`, in order.
    spans: list[Span]


class _Matcher:
    """Finds a term in the lines of a note, by the rules by which the index finds the note."""

    def __init__(self, term: Term, language: str) -> None:
        self.term = term
        self._languages = dict.fromkeys((ENGLISH, language))
        self._spellings = [term.words, *term.other_spellings]
        # Stemming changes only the end of a word, so each form of it starts like this.
        firsts = [words[0] for words in self._spellings]
        bare = (untagged(stem) for name in self._languages for stem in stems(firsts, name))
        self._heads = {stem[: max(len(stem) - 2, 1)] for stem in bare}
        if UNSPACED.match(term.words[0]):  # One letter says little, and these have no stems.
            self._heads = {" ".join(itertools.takewhile(UNSPACED.match, term.words[:_HEAD]))}

    def may_be_in(self, words: str) -> bool:
        return any(map(words.__contains__, self._heads))

    def _places(self, words: list[str]) -> Iterator[tuple[int, int]]:
        """The first word of each match, and how many it has."""
        term, size = self.term, len(self.term.words)
        if term.is_prefix or term.starts_longer_words:
            *leading, start = term.words
            for first, last in enumerate(words[size - 1 :]):
                if last.startswith(start) and words[first : first + size - 1] == leading:
                    yield first, size
        for language in () if term.is_prefix else self._languages:
            forms = stems(words, language)
            for wanted in (stems(spelling, language) for spelling in self._spellings):
                for first, form in enumerate(forms):
                    if form == wanted[0] and forms[first : first + len(wanted)] == wanted:
                        yield first, len(wanted)

    def is_in(self, words: list[str]) -> bool:
        return any(self._places(words))

    def spans(self, line: Sequence[Word], following: Sequence[str]) -> Iterator[Span]:
        """The matches that start in `line`. A phrase may go on in the `following` words."""
        for first, size in self._places([*(token.word for token in line), *following]):
            if first < len(line):
                yield line[first].start, line[min(first + size, len(line)) - 1].end


def _matching(text: str, terms: Mapping[Term, float]) -> Iterator[tuple[_Merit, list[Span]]]:
    """Each line that beats those before it, and its matches in `text`, the rarest term's first."""

    def merit(some: list[_Matcher], line: str) -> _Merit:
        typed = sum(matcher.term.typed.lower() in line.lower() for matcher in some)
        return sum(terms[matcher.term] for matcher in some), typed

    language, best = language_of(text), (0.0, 0)
    matchers = [_Matcher(term, language) for term in terms]
    reach = max((len(term.words) for term in terms), default=1) - 1
    for piece in _PIECE.finditer(text):
        line, folded, start = piece[0], fold(piece[0]).split(), piece.start()
        later = (word for p in _PIECE.finditer(text, piece.end()) for word in fold(p[0]).split())
        following = list(itertools.islice(later, min(reach, _HEAD))) if folded else []
        near = " ".join(folded + following)
        likely = [matcher for matcher in matchers if matcher.may_be_in(near)]
        if not likely or merit(likely, line) <= best:
            continue
        following += itertools.islice(later, reach - len(following))
        if not (names := list(name_parts(line))):
            likely = [matcher for matcher in likely if matcher.is_in(folded + following)]
        if merit(likely, line) <= best:
            continue
        words = list(tokens(line))
        found: dict[_Matcher, list[Span]] = {}
        for matcher in likely:
            inner = (matcher.spans(parts, ()) for parts in names if matcher.term.is_loose)
            every = itertools.chain(matcher.spans(words, following), *inner)
            if spans := list(itertools.islice(every, _MOST_SPANS)):
                found[matcher] = spans
        if (own := merit(list(found), line)) > best:
            best = own
            rarest = sorted(found, key=lambda matcher: (-terms[matcher.term], len(found[matcher])))
            yield best, [(start + a, start + b) for matcher in rarest for a, b in found[matcher]]


def has_any(text: str, terms: Sequence[Term]) -> bool:
    return bool(terms) and any(_matching(compose(text), dict.fromkeys(terms, 1)))


def best_line(readings: Sequence[str], terms: Mapping[Term, float], otherwise: int = 0) -> Line:
    """The first line whose terms weigh most. Without any, that at `otherwise`, or the opening."""
    best: tuple[_Merit, str, list[Span]] = (0, 0), "", []
    texts = map(compose, readings)
    matching = ((merit, text, spans) for text in texts for merit, spans in _matching(text, terms))
    for found in matching:
        if found[0] > best[0]:
            best = found
        if found[0] == (sum(terms.values()), len(terms)):
            break
    _, text, spans = best
    if spans:
        return _shortened(_line_at(text, spans))
    if otherwise:
        return _shortened(_line_at(readings[0], [(otherwise, otherwise)]))._replace(spans=[])
    return _shortened(_opening(readings[0]))


def _line_at(text: str, spans: Sequence[Span]) -> Line:
    start, end = text.rfind("\n", 0, spans[0][0]) + 1, text.find("\n", spans[0][0])
    line = text[start:] if end < 0 else text[start:end]
    return Line(text.count("\n", 0, start) + 1, line, [(a - start, b - start) for a, b in spans])


def _opening(text: str) -> Line:
    body = text[describe(text).body_start :].lstrip("\n") or text
    return Line(text.count("\n", 0, len(text) - len(body)) + 1, body.partition("\n")[0], [])


def _shortened(line: Line) -> Line:
    """A long line is cut around the match that is listed first. Those that overlap become one."""
    text, start = line.text, 0
    if len(text) > _WIDTH and line.spans:
        near = min(at for at, _ in line.spans if at > line.spans[0][0] - _WIDTH + 2 * _LEAD)
        start = min(max(near - _LEAD, 0), len(text) - _WIDTH)
    end, before = start + _WIDTH, "…" * (start > 0)
    spans: list[Span] = []
    for first, last in sorted(span for span in line.spans if start <= span[0] < end):
        first, last = first - start + len(before), min(last, end) - start + len(before)
        if spans and first <= spans[-1][1]:
            first, last = spans[-1][0], max(last, spans.pop()[1])
        spans.append((first, last))
    return Line(line.number, before + text[start:end] + "…" * (end < len(text)), spans)
