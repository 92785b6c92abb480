"""Puts notes in order for a query.

A note's score by words is its BM25 plus a score for its best passage, so words count for more when
they are close together. The constants were chosen on half of LoCoMo and on Cranfield.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from brainfs.search.index import Index, IndexedFile, Phrase, expand, table_of
from brainfs.search.meaning.vectors import passages_of
from brainfs.search.notes import has_tags
from brainfs.search.passages import merits, passages
from brainfs.search.query import Query, Term
from brainfs.search.spelling import correction
from brainfs.search.stems import ENGLISH, stems
from brainfs.search.words import fold

Mode = Literal["bm25", "semantic", "hybrid"]

# What a longer word or another spelling counts, beside the word itself.
_LIKENESS = 0.5
# Passages are scored in this many of the best notes, and in this many characters of each.
_CLOSE_READS = 40
_READ_LENGTH = 64 * 1024
# Longer notes are read on, the likeliest first, until a search has read this many characters.
_SPARE_LENGTH = 8 * 1024 * 1024
_PASSAGE = 150
# In a passage each term counts its rarity and this much more, so that many terms beat one rare one.
_FOR_BEING_THERE = 3.0
# What the best passage counts, beside the whole note.
_PASSAGE_SHARE = 0.5
# The term frequency of a note's whole name, and of its end. No mention in a text reaches either.
_WHOLE_NAME, _END_OF_NAME = 4.0, 3.0
# What is left of the score of a note that another has superseded.
_SUPERSEDED = 0.2
_MOST_CORRECTIONS = 8
# To look up a word takes long if it is in more notes than this.
_MANY_NOTES = 2000
# What closeness in meaning counts, when the best score by words counts as 1.
_MEANING = 3.0
# A note that has none of the words must be at least this close.
_CLOSE_ENOUGH = 0.15
# So many of the best notes by words, and as many by meaning, are ranked by both.
_BLENDED = 100


class Closeness(NamedTuple):
    """By path, how close each embedded note is to a query, and the number of its closest passage.

    A score is about 0 for a note that is unrelated, and 1 for the query itself.
    """

    scores: dict[str, float]
    passages: dict[str, int]


class Search(NamedTuple):
    """What somebody looks for, and how."""

    query: Query
    limit: int
    # Takes a note's path.
    admits: Callable[[str], bool]
    # Whether to search by the corrections when no word matches as it was typed.
    takes_guesses: bool = True
    # Without it, the search is by words.
    closeness: Closeness | None = None
    # Words count only for the notes that are not embedded yet.
    by_meaning_alone: bool = False


class Hit(NamedTuple):
    """A note that was found. Scores compare only within one search."""

    path: str
    score: float
    compressed: bytes
    # The number of the passage that is closest in meaning, if that was asked.
    passage: int | None = None

    def readings(self) -> list[str]:
        """Many hits can be long notes, so each is expanded only while it is used."""
        return expand(self.compressed)

    def closest(self, text: str) -> int | None:
        """Where in its `text` the passage begins that is closest in meaning."""
        later = passages_of(text)[self.passage :] if self.passage is not None else []
        return later[0].start if later else None


class Results(NamedTuple):
    """The best notes first. Those with equal scores are in the order of their paths."""

    hits: list[Hit]
    # The wanted terms, as they were corrected, each with what it counts in a passage.
    terms: dict[Term, float]
    # From a word that is in no note to the one that was searched for in its place.
    corrections: dict[str, str]
    # No word matches as it was typed, so the corrections were not used, and are only suggested.
    is_guess: bool = False


def _rarity(total: int, having: int) -> float:
    """BM25's inverse document frequency, in the form that never reaches zero."""
    return math.log(1 + (max(total - having, 0) + 0.5) / (having + 0.5))


class _Ranking:
    def __init__(self, index: Index, search: Search) -> None:
        self._index, self._search = index, search
        notes = index.languages()
        self._total = sum(notes.values())
        self._languages = list(dict.fromkeys([ENGLISH, *notes]))
        self._unwanted = {
            number
            for term in search.query.unwanted
            for phrase in self._phrases(term)
            for number in (*index.matching(phrase), *self._named(term))
        }
        self._superseded = index.superseded()
        # How often each term is in each note.
        self._frequencies: dict[Term, dict[int, float]] = {}
        self._weights: dict[Term, float] = {}
        self._spare = _SPARE_LENGTH

    def _named(self, term: Term) -> dict[int, float]:
        named = self._index.named(term.file_name) if term.file_name else {}
        return {n: _WHOLE_NAME if is_whole else _END_OF_NAME for n, is_whole in named.items()}

    def _demoted(self, number: int, score: float) -> float:
        return score * _SUPERSEDED if number in self._superseded else score

    def _phrases(self, term: Term) -> list[Phrase]:
        """The term in each of its forms."""
        if term.is_prefix:
            return [Phrase("exact", term.words, is_prefix=True, in_names=False)]
        is_latin = min(term.words) < "\u0370"  # Other scripts have the same stems in every note.
        return [
            Phrase(table_of(language), stems(term.words, language), in_names=term.is_loose)
            for language in (self._languages if is_latin else [ENGLISH])
        ]

    def _common(self, terms: Sequence[Term]) -> dict[Term, dict[int, float]]:
        """Terms that most notes of a large brain have say little, and share one look-up."""
        if len(terms) < 2 or self._total <= _MANY_NOTES:
            return {}
        most = max(self._total / 2, _MANY_NOTES)
        phrases = {term: self._phrases(term)[0] for term in terms if not term.is_prefix}
        common = {t: phrase for t, phrase in phrases.items() if self._index.count(phrase) > most}
        shared = self._index.mean_frequencies(list(common.values())) if common else {}
        return {term: shared.copy() for term in common}

    def _look_up(self, term: Term, found: dict[int, float] | None = None) -> dict[int, float]:
        index, (first, *others) = self._index, self._phrases(term)
        found = found or index.frequencies(first)
        for phrase in others:
            found |= {n: max(f, found.get(n, 0)) for n, f in index.frequencies(phrase).items()}
        alike = [Phrase("stemmed", stems(words)) for words in term.other_spellings]
        if term.starts_longer_words:
            # To ask for a prefix is slow, and most words start only forms of themselves.
            longer = index.vocabulary(f"{term.words[0]} ", f"{term.words[0]}\U0010ffff")
            if set(stems(longer)) - set(first.words):
                alike.append(Phrase("exact", term.words, is_prefix=True))
        for phrase in alike:
            found |= {n: f * _LIKENESS for n, f in index.frequencies(phrase, but=found).items()}
        if term.is_loose:
            for number, links in index.linked(first.words).items():
                found[number] = found.get(number, 0) + links / (links + 1)
        return found | self._named(term)

    def _admitted(self, keys: Iterable[int | str]) -> Iterator[IndexedFile]:
        tags, admits = self._search.query.tags, self._search.admits
        for file in map(self._index.file, keys):
            if (
                file.number not in self._unwanted
                and admits(file.path)
                and has_tags(file.tags, tags)
            ):
                yield file

    def _correct(self) -> dict[str, str]:
        """Look up the likeliest word for each loose one that is in no note."""
        corrections = {}
        unknown = [
            term
            for term, found in self._frequencies.items()
            if not found and term.is_loose and len(term.words) == 1
        ]
        for term in unknown[:_MOST_CORRECTIONS]:
            if word := correction(self._index, term.words[0]):
                meant = Term((word,), False, word, is_loose=True)
                if any(self._admitted(found := self._look_up(meant))):
                    corrections[re.sub(r"^\W+|\W+$", "", term.typed)] = word
                    del self._frequencies[term]
                    self._frequencies[meant] = found
        return corrections

    def _note_scores(self) -> dict[int, float]:
        scores: dict[int, float] = {}
        for term, found in self._frequencies.items():
            rarity = _rarity(self._total, len(found))
            self._weights[term] = term.share * _PASSAGE_SHARE * (rarity + _FOR_BEING_THERE)
            for number, frequency in found.items():
                scores[number] = scores.get(number, 0.0) + term.share * rarity * frequency
        return scores

    def _best(self, scores: Mapping[int, float], count: int) -> list[IndexedFile]:
        best: list[IndexedFile] = []
        if old := self._superseded & scores.keys():
            scores = {**scores, **{number: self._demoted(number, scores[number]) for number in old}}
        for file in self._admitted(sorted(scores, key=scores.__getitem__, reverse=True)):
            # Notes with equal scores are all looked at, so that their paths decide.
            if len(best) >= count and scores[file.number] < scores[best[-1].number]:
                break
            best.append(file)
        return sorted(best, key=lambda file: (-scores[file.number], file.path))[:count]

    def _passage_score(self, number: int) -> float:
        found = {term: f[number] for term, f in self._frequencies.items() if number in f}
        weights = {term: self._weights[term] for term in found}
        # A term that is in the path, in a link or in another form is like a passage of its own.
        best = max(weights[term] * min(frequency, 1) for term, frequency in found.items())
        text = expand(self._index.compressed(number))[0][: _READ_LENGTH + self._spare]
        for part in passages(text, _READ_LENGTH):
            if best >= sum(weights.values()):
                break
            cut = (passage[0] for passage in passages(fold(part[0]), _PASSAGE))
            best = max([best, *merits(cut, weights)])
            self._spare = max(self._spare - len(part[0]), 0)
        return best

    def _blend(
        self,
        words: Mapping[int, float],
        best: Sequence[IndexedFile],
        closeness: Mapping[str, float],
    ) -> list[tuple[float, IndexedFile]]:
        close = [path for path, score in closeness.items() if score >= _CLOSE_ENOUGH]
        close.sort(key=closeness.__getitem__, reverse=True)
        nearest = itertools.islice(self._admitted(close), max(self._search.limit, _BLENDED))
        files = {file.path: file for file in (*best, *nearest)}
        most_words = max((words[file.number] for file in best), default=1.0)
        most_meaning = max(_CLOSE_ENOUGH, 0, *(closeness.get(path, 0) for path in files))
        scored = []
        for path, file in files.items():
            share = words.get(file.number, 0) / most_words
            # A note that is not embedded yet is taken to be as close as its words suggest.
            meaning = closeness.get(path, share * most_meaning)
            if not self._search.by_meaning_alone:
                scored.append((share + _MEANING * max(meaning, 0), file))
            elif meaning >= _CLOSE_ENOUGH or path not in closeness:
                scored.append((meaning, file))
        return scored

    def results(self) -> Results:
        query, limit, closeness = self._search.query, self._search.limit, self._search.closeness
        common = self._common(query.wanted)
        self._frequencies = {term: self._look_up(term, common.get(term)) for term in query.wanted}
        as_typed = dict(self._frequencies)
        corrections = self._correct()
        is_strict = bool(corrections) and bool(closeness or not self._search.takes_guesses)
        if is_guess := is_strict and not any(any(self._admitted(f)) for f in as_typed.values()):
            self._frequencies = as_typed
        scores = (
            dict.fromkeys(self._index.tagged(), 0.0) if query.is_listing else self._note_scores()
        )
        # The likeliest notes are those that would score best with all their terms in one passage.
        hopes = dict(scores)
        for term, weight in self._weights.items():
            for number in self._frequencies[term]:
                hopes[number] += weight
        best = self._best(hopes, max(limit, _BLENDED if closeness else _CLOSE_READS))
        if query.wanted:
            for file in best[:_CLOSE_READS]:
                scores[file.number] += self._passage_score(file.number)
        if closeness:
            scored = self._blend(scores, best, closeness.scores)
        else:
            scored = [(scores[file.number], file) for file in best]
        scored = [(self._demoted(file.number, score), file) for score, file in scored]
        scored.sort(key=lambda pair: (-pair[0], pair[1].path))
        closest = closeness.passages if closeness else {}
        hits = [
            Hit(file.path, score, self._index.compressed(file.number), closest.get(file.path))
            for score, file in scored[:limit]
        ]
        return Results(hits, self._weights, corrections, is_guess)


def rank(index: Index, search: Search) -> Results:
    return _Ranking(index, search).results()
