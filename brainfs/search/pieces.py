"""The likely words of text that has no spaces, found without a dictionary.

Such text is searched for by its overlapping pieces. A note that has the words has most of the
pieces, and one that spans two words is in few notes, or in those that have both.
"""

import re
import unicodedata
from collections.abc import Iterator

from brainfs.search.words import ALPHABETS, HAN, HANGUL, HIRAGANA, KATAKANA, UNSPACED

# How many letters a piece has in each script.
_SIZES = {HAN: 2, HANGUL: 2, KATAKANA: 3, HIRAGANA: 3, ALPHABETS: 3}
_STRETCH = re.compile("|".join(f"([{script}]+)" for script in _SIZES) + "|[!-~]+")
# The words that make a question. Notes seldom have them, so they would count for much.
_ASKING = re.compile(
    "为什么|為什麼|什么|什麼|怎[么麼][样樣]?|怎[样樣]|如何|哪[里裡儿个個些]?|[吗嗎呢]"
    "|どうやって|どうすれば|どのように|[でま]すか|するには"
    "|어떻게|무엇.*|[하되있인]나요|[합입됩]니까"
    "|อย่างไร|ยังไง|อะไร|ที่ไหน|เมื่อไหร่|ทำไม|ไหม"
)
# A Chinese word of one character shows only between such words as "of", "at" and "is".
_LONE = re.compile("(?<![^的了在是和我你把])[^的了在是和我你把](?![^的了在是和我你把])")
# Korean particles. Some follow only a consonant, and some only a vowel, which spares most nouns
# that merely end like one.
_PARTICLE = re.compile(
    unicodedata.normalize(
        "NFD",
        "(?<=[\u11a8-\u11ff])(?:은|을|이|으로)$|(?<=[\u1161-\u1175])(?:는|를|가|로)$"
        "|(?<=.)(?:에|에서|에게|부터|까지)(?:는|도)?$",
    )
)


def _letters(stretch: str) -> list[str]:
    """Each with its marks."""
    letters: list[str] = []
    for character in stretch:
        if letters and unicodedata.category(character)[0] == "M":
            letters[-1] += character
        else:
            letters.append(character)
    return letters


def pieces(typed: str) -> Iterator[tuple[str, float]]:
    """Of composed text, each with the share of a word that it counts as. Latin words come whole."""
    if not UNSPACED.search(typed):
        return
    for found in _STRETCH.finditer(_ASKING.sub(" ", typed)):
        stretch, script = found[0], found.lastindex and list(_SIZES)[found.lastindex - 1]
        if not script:
            # The ending of a file's name is no word.
            yield from [(stretch, 1.0)] * (stretch[0] != ".")
            continue
        if script == HANGUL:
            bare = _PARTICLE.sub("", unicodedata.normalize("NFD", stretch))
            stretch = unicodedata.normalize("NFC", bare)
        elif script == HAN and len(typed) > 2:
            yield from ((word, 1.0) for word in _LONE.findall(stretch))
        letters, size = _letters(stretch), _SIZES[script]
        # A little hiragana is a particle or an ending.
        if script != HIRAGANA or len(letters) >= size:
            for start in range(max(len(letters) - size, 0) + 1):
                yield "".join(letters[start : start + size]), 0.5 if script == ALPHABETS else 1.0
