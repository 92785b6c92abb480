"""A query: words, "phrases", prefix* and -word. Nothing that a person types is an error."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from brainfs.search.words import fold

_LONGEST = 4096
_PIECE = re.compile(r'(?P<minus>-?)(?:["“„](?P<phrase>[^"“”]*)["“”](?P<star>\*?)|(?P<word>\S+))')
_FILLERS = frozenset(
    """a about an and any are as at be been by can could did do does for from had has have how i
    if in into is it its me my of on or our should so than that the their there these they this
    those to was we were what when where which who why will with would you your""".split()  # noqa: SIM905
)


class Term(NamedTuple):
    """Folded words that must follow each other."""

    words: tuple[str, ...]
    # The last word may go on. Such a term is compared without stemming.
    is_prefix: bool
    typed: str

    @property
    def expression(self) -> str:
        """For FTS5. Folded words hold no quotes."""
        return f'"{" ".join(self.words)}"{"*" * self.is_prefix}'


@dataclass(frozen=True)
class Query:
    """A note matches if it has any of `wanted` and none of `unwanted`."""

    wanted: tuple[Term, ...]
    unwanted: tuple[Term, ...]
    # What was typed, without the unwanted terms.
    positive: str


def parse(text: str) -> Query:
    wanted, fillers, unwanted, positive = [], [], [], []
    for piece in _PIECE.finditer(text[:_LONGEST]):
        bare = piece["word"] or ""
        typed = bare or piece["phrase"]
        words = tuple(fold(typed).split())
        term = Term(words, bare.endswith("*") or bool(piece["star"]), typed.rstrip("*").lower())
        # `--force` and `->` are things to look for.
        if piece["minus"] and words and (not bare or bare[0].isalnum()):
            unwanted.append(term)
            continue
        positive.append(piece[0])
        if bare and not term.is_prefix and " ".join(words) in _FILLERS and not _is_acronym(bare):
            fillers.append(term)
        elif words:
            wanted.append(term)
    return Query(_distinct(wanted or fillers), _distinct(unwanted), " ".join(positive))


def _is_acronym(word: str) -> bool:
    """As "IT" and "WHO" are. People who type "AND" or "OR" do not mean the word."""
    return len(word) > 1 and word.isupper() and word not in ("AND", "OR")


def _distinct(terms: list[Term]) -> tuple[Term, ...]:
    return tuple({term.expression: term for term in terms}.values())
