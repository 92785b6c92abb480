"""The word that somebody probably meant, when theirs is in no note."""

import string

from brainfs.search.index import Index, Phrase
from brainfs.search.stems import stems

# Shorter words have too many neighbours.
_SHORTEST = 4
_LONGEST = 40
# From this length on, a word may have two mistakes.
_LONG = 8


def correction(index: Index, word: str) -> str | None:
    """A mistake is a letter too many, too few or wrong, or two letters that have changed places.

    Fewer mistakes win, then the word with the same letters, and then the one in more notes. A word
    with a digit is a name or a number, and its neighbours are other things.
    """
    if not (_SHORTEST <= len(word) <= _LONGEST and word.isalpha()):
        return None
    from rapidfuzz.distance import OSA  # Most searches have no use for it.

    # To read the whole vocabulary would be slow, so only a word's one mistake may be at its start.
    known = index.vocabulary(word[0], word[0] + "\U0010ffff")
    starts = {*string.ascii_lowercase, *word}
    for near in (word[1:], *(first + rest for first in starts for rest in (word, word[1:]))):
        known |= index.vocabulary(near, near)
    # Letters that changed places may spell a form of the word that no note has.
    for place in range(len(word) - 1):
        near = word[:place] + word[place + 1] + word[place] + word[place + 2 :]
        known.setdefault(near, len(index.matching(Phrase("stemmed", stems([near])))))
    most = 2 if len(word) >= _LONG else 1
    choices = [
        (distance, sorted(near) != sorted(word), -count, near)
        for near, count in known.items()
        if count
        and (distance := OSA.distance(word, near, score_cutoff=most)) <= most
        and near.isalpha()
    ]
    return min(choices)[-1] if choices else None
