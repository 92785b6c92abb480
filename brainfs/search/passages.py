"""Cuts a note into passages, which are ranked, embedded and quoted by themselves."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

from brainfs.search.query import Term
from brainfs.search.stems import ENGLISH, language_of, stems
from brainfs.search.words import compose, fold, name_parts

_QUOTED = 300
_GAP = "\n…\n"
# So many passages are quoted for any match. Others must be over half as good as the best.
_FEW = 3
# An excerpt of this many characters has room for any one passage.
SHORTEST_EXCERPT = 2 * _QUOTED + 100


def passages(text: str, size: int) -> Iterator[re.Match[str]]:
    """Stretches of about `size` characters, and of twice that at most, which cover every word.

    A passage ends with its paragraph if it can, or else with a line, a sentence or a word. So an
    edit changes the passages around it, and leaves the others as they were.
    """
    long = f".{{{size},{2 * size}}}"
    ends = (
        rf".{{{size // 3},{size}}}?(?=\n[\n#])",
        rf"{long}?(?=\n)",
        rf"{long}?(?:[.!?](?=\s)|。)",
        rf"{long}(?=\s|\Z)",
        rf".{{0,{2 * size}}}",
    )
    return re.finditer(rf"\S(?:{'|'.join(ends)})", text, re.S)


def merits(
    folded: Iterable[str], weights: Mapping[Term, float], language: str = ENGLISH
) -> Iterator[float]:
    """For each passage, the sum of the weights of the terms that it has."""
    languages = dict.fromkeys((ENGLISH, language))

    def forms(term: Term) -> Iterator[str]:
        if term.is_prefix:
            yield f" {' '.join(term.words)}"
        for words in () if term.is_prefix else (term.words, *term.other_spellings):
            yield from (f" {' '.join(stems(words, name))} " for name in languages)

    wanted = [(weight, set(forms(term))) for term, weight in weights.items()]
    for words in map(str.split, folded):
        held = f" {' | '.join(map(' '.join, [words, *(stems(words, n) for n in languages)]))} "
        yield sum(weight for weight, own in wanted if any(map(held.__contains__, own)))


def excerpt(text: str, weights: Mapping[Term, float], room: int, closest: int | None) -> str:
    """The best passages that fit in `room` characters, in their order, with `…` for each gap.

    `closest` is where the passage begins that is closest in meaning, if that is known. A note
    without any match, which was found by its name or its title, is quoted from its start.
    """

    def folded(passage: str) -> str:
        parts = (part.word for name in name_parts(compose(passage)) for part in name)
        return " ".join([fold(passage), *parts])

    cut = list(passages(text, _QUOTED))
    starts = {
        t._replace(is_prefix=True): w / 2 for t, w in weights.items() if t.starts_longer_words
    }
    own = list(
        merits((folded(found[0]) for found in cut), starts | dict(weights), language_of(text))
    )
    half = max(own) / 2
    if closest is not None:
        own[max(sum(found.start() <= closest for found in cut) - 1, 0)] += max(own) + 1
    ranked = sorted(range(len(cut)), key=own.__getitem__, reverse=True)
    good = [n for place, n in enumerate(ranked) if own[n] > (half if place >= _FEW else 0)]
    # What follows a match, such as the text below a heading, is the next best thing.
    following = [number + 1 for number in good if number + 1 < len(cut)]
    # Each passage takes the space after it along, so that neighbours join as they were written.
    ends = [*(found.start() for found in cut[1:]), len(text)]
    shown, room = [""] * len(cut), room - len(_GAP)
    for number in dict.fromkeys(good + following or ranked):
        found = cut[number]
        passage = text[found.start() : min(ends[number], found.end() + 80)]
        if (room := room - len(passage) - len(_GAP)) < 0:
            break
        shown[number] = passage
    runs = itertools.groupby(shown, bool)
    return "\n".join("".join(run).rstrip() or "…" for _, run in runs)
