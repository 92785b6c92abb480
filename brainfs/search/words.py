"""What counts as the same word, in the index, in a query and in a line."""

import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

# Scripts that put no spaces between words, or between a word and its particles. Each of their
# characters is a token, and a word is the phrase of its characters.
HAN = "\u3005-\u3007\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff"
HANGUL = "\uac00-\ud7af"
HIRAGANA = "\u3040-\u309f"
KATAKANA = "\u30a1-\u30fa\u30fc-\u30ff\u31f0-\u31ff"
# Thai, Lao, Myanmar and Khmer.
ALPHABETS = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"
UNSPACED = re.compile(f"[{HAN}{HANGUL}{HIRAGANA}{KATAKANA}{ALPHABETS}]")
# Accents, the marks of Hebrew and Arabic, the stroke that stretches an Arabic word, and characters
# that do not show.
_IGNORED = re.compile(
    "[\u00ad\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7\u0610-\u061a\u0640"
    "\u064b-\u065f\u0670\u06d6-\u06ed\u200c\u200d\u2060\ufe00-\ufe0f]"
)
# Letters that Arabic and Persian keyboards or writers exchange, and Hebrew's final forms.
_LETTER_FORMS = str.maketrans(
    "\u0671\u0649\u06cc\u06a9\u0629\u06d5\u06c1\u05da\u05dd\u05df\u05e3\u05e5",
    "\u0627\u064a\u064a\u0643\u0647\u0647\u0647\u05db\u05de\u05e0\u05e4\u05e6",
)
_PLAIN_LETTERS = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ħ": "h", "\u0131": "i", "æ": "ae", "œ": "oe"}
)
_ASCII_WORD = re.compile("[A-Za-z0-9]+")
# The signs of C++, C# and F# are a part of the word. They pass through folding as noncharacters.
_SIGNED = re.compile(r"(?:\+\+|#)(?:(?<=\b[A-Za-z]\+\+)|(?<=\b[A-Za-z]#))(?![A-Za-z+#])")
_SIGNS = {"++": "\ufdd0\ufdd1", "#": "\ufdd2"}
# A capital that starts a part of a name.
_HUMP = re.compile("[A-Z](?:(?<=[a-z0-9].)|(?<=[A-Z].)(?=[a-z]{2}))")
_LONGEST_NAME = 64


class Word(NamedTuple):
    """A folded word, and where it is in its text."""

    word: str
    start: int
    end: int


class _Folding(dict[int, str]):
    """A table for `str.translate`, which works out each character at its first use."""

    def __missing__(self, code: int) -> str:
        character = str(unicodedata.decimal(chr(code), chr(code)))
        if _IGNORED.match(character):
            folded = ""
        elif unicodedata.category(character)[0] not in "LNM":
            folded = "\n" if character == "\n" else " "
        else:
            parts = unicodedata.normalize("NFKD", character).casefold()
            whole = unicodedata.normalize("NFC", _IGNORED.sub("", parts)).translate(_PLAIN_LETTERS)
            kept = "".join(c if unicodedata.category(c)[0] in "LNM" else " " for c in whole)
            folded = UNSPACED.sub(r" \g<0> ", kept.translate(_LETTER_FORMS))
        if len(self) < 50_000:
            self[code] = folded
        return folded


_FOLDING = _Folding({0xFDD0: "+", 0xFDD1: "+ ", 0xFDD2: "# "})
_HALF_WIDTH = re.compile("[\uff66-\uff9f]+")


def compose(text: str) -> str:
    """One spelling for characters that can be written in parts. Lines stay as they are."""
    if text.isascii():
        return text
    text = _HALF_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text)
    return unicodedata.normalize("NFC", text)


def _with_signs(text: str) -> str:
    return _SIGNED.sub(lambda sign: _SIGNS[sign[0]], text) if "#" in text or "++" in text else text


def fold(text: str) -> str:
    """The words in lower case and without accents, with spaces between them. Lines stay."""
    return _with_signs(compose(text)).translate(_FOLDING)


def plain(text: str) -> str:
    """The letters and digits of `fold`, in the forms that they were written in, for a name."""
    letters = (c if ord(c) in _LETTER_FORMS else _FOLDING[ord(c)] for c in compose(text))
    return "".join("".join(letters).split())


def tokens(line: str) -> Iterator[Word]:
    """The words of `fold`, each with its place in `line`, which is composed."""
    if (line := _with_signs(line)).isascii():
        yield from (Word(found[0].lower(), *found.span()) for found in _ASCII_WORD.finditer(line))
        return
    word, start, end = "", 0, 0
    for place, character in enumerate(line + " "):
        for folded in _FOLDING[ord(character)]:
            if not folded.isspace():
                word, start, end = word + folded, start if word else place, place + 1
            elif word:
                yield Word(word, start, end)
                word = ""


def name_parts(text: str) -> Iterator[list[Word]]:
    """The parts of each name in `text` that has capitals inside it, such as `parseHTTPReply`."""
    end = 0
    while hump := _HUMP.search(text, end):
        start, end = hump.start(), hump.end()
        while start and text[start - 1].isalnum():
            start -= 1
        while text[end : end + 1].isalnum():
            end += 1
        cuts = [start, *(hump.start() for hump in _HUMP.finditer(text, start, end)), end]
        # Data such as Base64 has capitals too, but it is long or its parts are tiny.
        if end - start <= _LONGEST_NAME and (len(cuts) <= 4 or end - start >= 3 * (len(cuts) - 1)):
            yield [
                Word(word, first, last)
                for first, last in itertools.pairwise(cuts)
                for word in fold(text[first:last]).split()
            ]
