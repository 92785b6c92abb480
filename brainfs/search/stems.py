"""Word families. The forms of one word share a stem, which Snowball's rules work out.

Every note is stemmed as English. One that is in another language is stemmed in that too, so a wrong
guess at its language loses no match.
"""

import re
import sys
import threading
from collections import Counter
from collections.abc import Iterable

import snowballstemmer

from brainfs.search.words import fold

ENGLISH = "english"
# Folded words that are common in each language. Russian and Greek are told by their letters.
_COMMON = {
    ENGLISH: "the and of to is that it with for was are this be have not you from we on at by",
    "danish": "og ikke jeg det af til er pa som har hvad efter blev nogle meget",
    "dutch": "het een en van niet ik zijn dat voor ook wij naar wordt maar hebben deze de",
    "finnish": "ja ei etta ovat oli mutta kun myos tama olen han ole kanssa",
    "french": "le les la des une et est dans pour pas que nous sont avec sur du je qui de un au",
    "german": "der die das und ist nicht ein eine mit wir ich sind den auf fur von zu im dem",
    "italian": "il gli che di non una sono della per nel con anche questo abbiamo la le un alla",
    "norwegian": "og ikke jeg det av til er pa som har hva etter ble noen mye",
    "polish": "sie nie jest na ze jak ale dla oraz przez czy jestem sa w z",
    "portuguese": "nao uma os que com para em sao foi mais dos das da um de na ao voce",
    "spanish": "el los las una que y es con para por del en pero muy la de un esta",
    "swedish": "och att inte jag det av till ar pa som har ett",
}
_WORDS = {language: set(words.split()) for language, words in _COMMON.items()}
_ANY_COMMON = set[str]().union(*_WORDS.values())
# A few of those words turn up by chance in code and in data.
_LEAST_SHARE = 0.03
_SAMPLE = 1000
# Plural and feminine endings of Hebrew, Arabic and Persian. Snowball has no rules for Hebrew, and
# those for Arabic give a word another stem when it has the article.
_SEMITIC_ENDING = re.compile("(?<=...)(?:ימ|ות|ה|ه?هاي?|ات|ون|ين|ه)$")  # noqa: RUF001
_MOST_CACHED = 30_000
# A stemmer has state, so only one thread at a time may use it.
_turn = threading.Lock()


def _version() -> str:
    """`snowballstemmer` hands its work to PyStemmer, the same rules in C, if that is installed."""
    if compiled := sys.modules.get("Stemmer"):
        return str(compiled.version())
    from importlib import metadata  # It is slow to load.

    return metadata.version("snowballstemmer")


RULES = f"Snowball {_version()}"


def language_of(text: str) -> str:
    """The language whose common words are most frequent at the start. In doubt, it is English."""
    words = fold(text[:_SAMPLE]).split()
    counts = Counter(filter(_ANY_COMMON.__contains__, words))
    scores = {
        name: sum(counts[word] for word in own & counts.keys()) for name, own in _WORDS.items()
    }
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] >= _LEAST_SHARE * len(words) else ENGLISH


class _Stems(dict[str, str]):
    """The stems of one language, each worked out at its first use."""

    def __init__(self, language: str) -> None:
        self._language = language
        self._stemmers = {
            name: snowballstemmer.stemmer(name) for name in (language, "russian", "greek")
        }
        for stemmer in self._stemmers.values():
            stemmer.maxCacheSize = 0  # PyStemmer's own cache would only miss what this one misses.

    def _stem(self, word: str) -> str:
        if "\u05d0" <= word[0] <= "\u06ff":
            return _SEMITIC_ENDING.sub("", word)
        language = self._language
        if "\u0370" <= word[0] <= "\u04ff":
            language = "greek" if word[0] < "\u0400" else "russian"
        with _turn:
            stem: str = self._stemmers[language].stemWord(word) or word
            # The rules expect accents. Without them, an ending such as "ées" takes two rounds.
            if language in ("french", "russian"):
                stem = self._stemmers[language].stemWord(stem) or stem
        return stem

    def __missing__(self, word: str) -> str:
        stem = self._stem(word)
        if self._language != ENGLISH:
            stem = f"{stem}@{self._language[:3]}"
        if len(self) > _MOST_CACHED:
            self.clear()
        self[word] = stem
        return stem


_STEMS: dict[str, _Stems] = {}


def stems(words: Iterable[str], language: str = ENGLISH) -> list[str]:
    """Of folded words. A stem of one language never equals a stem of another."""
    if language not in _STEMS:
        _STEMS[language] = _Stems(language)
    return list(map(_STEMS[language].__getitem__, words))


def untagged(stem: str) -> str:
    """Without the mark of its language."""
    return stem.partition("@")[0]
