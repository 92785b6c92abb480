"""A query: words, "phrases", prefix* and -word. Nothing that a person types is an error."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from brainfs.search.pieces import pieces
from brainfs.search.words import compose, fold, name_parts

_LONGEST = 4096
_MOST_PIECES = 100
_SHORTEST_START = 5
_FILE_NAME = re.compile(r"(.*\w\.[A-Za-z]\w*)\W*")
# Hebrew and Arabic join "the", "and", "in" and the like to the next word. These are folded.
_JOINED = {
    re.compile("[\u05d0-\u05ea]{3,}"): "ה ו ב ל מ ש כ וה וב ול מה שה שב כש",  # noqa: RUF001
    re.compile("[\u0621-\u06ff]{3,}"): "ال و ب ل وال بال كال فال لل ولل",
}
_HASH = re.compile(r"(?=.*[a-f])(?=.*\d)[\da-f]{8,}")
_SHORT_HASHES = range(7, 13)
_POSSESSIVE = re.compile(r"(?<=\w\w)['\u2019]s\W*$")
_PIECE = re.compile(
    r'(?P<minus>-?)(?:(?P<phrase>["“„][^"“”]*["“”]|«[^»]*»|「[^」]*」)(?P<star>\*?)|(?P<word>\S+))'
)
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
    # It is wanted and has neither quotes nor a star, so what is only like it matches too.
    is_loose: bool = False
    # Less than 1 if it is only a piece of a word.
    share: float = 1.0

    @property
    def starts_longer_words(self) -> bool:
        """As "postgres" starts "PostgreSQL", and a short hash the whole one."""
        return self.is_loose and len(self.words) == 1 and len(self.words[0]) >= _SHORTEST_START

    @property
    def other_spellings(self) -> list[tuple[str, ...]]:
        """The parts of a name such as `userName`, the short forms of a hash, and joined forms."""
        if not self.is_loose or len(self.words) > 1:
            return []
        if _HASH.fullmatch(word := self.words[0]):
            return [(word[:length],) for length in _SHORT_HASHES if length < len(word)]
        for script, joined in _JOINED.items():
            if script.fullmatch(word):
                starts = ["", *joined.split()]
                # A short word that begins with such a letter is most likely a word of its own.
                bare = {word.removeprefix(start) for start in starts} if len(word) > 4 else {word}
                forms = {start + rest for start in starts for rest in bare if len(rest) > 2}
                return [(form,) for form in sorted(forms - {word})]
        return [tuple(part.word for part in parts) for parts in name_parts(compose(self.typed))]

    @property
    def file_name(self) -> str:
        """The end of a path, if it was typed like one: with an ending such as `.md`."""
        found = None if self.is_prefix else _FILE_NAME.fullmatch(self.typed[-1024:])
        return found[1] if found else ""


@dataclass(frozen=True)
class Query:
    """A note matches if it has any of `wanted`, none of `unwanted`, and all of `tags`."""

    wanted: tuple[Term, ...]
    unwanted: tuple[Term, ...]
    # What was typed, without the unwanted terms.
    positive: str
    tags: tuple[str, ...]

    @property
    def is_listing(self) -> bool:
        """It asks for tags and no words, so every note with those tags matches."""
        return bool(self.tags) and not self.positive


def parse(text: str, tags: Iterable[str] = ()) -> Query:
    wanted, fillers, unwanted, positive, more = [], [], [], [], []
    for piece in _PIECE.finditer(text[:_LONGEST]):
        bare = piece["word"] or ""
        typed = bare or piece["phrase"][1:-1]
        words = tuple(fold(typed).split())
        term = Term(words, bare.endswith("*") or bool(piece["star"]), typed.rstrip("*"))
        # `--force` and `->` are things to look for.
        if piece["minus"] and words and (not bare or bare[0].isalnum()):
            unwanted.append(term)
            continue
        positive.append(piece[0])
        if bare and not term.is_prefix:
            bare = _POSSESSIVE.sub("", bare)
            words = tuple(fold(bare).split())
            term = Term(words, False, bare, is_loose=True)
        if term.is_loose and " ".join(words) in _FILLERS and not _is_acronym(bare):
            fillers.append(term)
        elif words:
            wanted.append(term)
    cut = (piece for term in wanted if term.is_loose for piece in pieces(compose(term.typed)))
    for typed, share in itertools.islice(cut, _MOST_PIECES):
        if (words := tuple(fold(typed).split())) and " ".join(words) not in _FILLERS:
            more.append(Term(words, False, typed, is_loose=True, share=share))
    return Query(
        _distinct(more + wanted or fillers), _distinct(unwanted), " ".join(positive), tuple(tags)
    )


def _is_acronym(word: str) -> bool:
    """As "IT" and "WHO" are. People who type "AND" or "OR" do not mean the word."""
    return len(word) > 1 and word.isupper() and word not in ("AND", "OR")


def _distinct(terms: list[Term]) -> tuple[Term, ...]:
    return tuple({(term.words, term.is_prefix): term for term in terms}.values())
