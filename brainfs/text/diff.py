"""Where two lists of lines differ."""

from collections.abc import Sequence
from difflib import SequenceMatcher
from typing import AnyStr

# Above this many pairs of lines, those that recur often are not matched, to bound the time.
_EXACT_LIMIT = 1_000_000


def differences(old: Sequence[AnyStr], new: Sequence[AnyStr]) -> list[tuple[int, int, int, int]]:
    """Each range of `old` that gives way to a range of `new`."""
    shortest = min(len(old), len(new))
    head = next((i for i in range(shortest) if old[i] != new[i]), shortest)
    rest = shortest - head
    tail = next((i for i in range(rest) if old[-1 - i] != new[-1 - i]), rest)
    one, two = old[head : len(old) - tail], new[head : len(new) - tail]
    matcher = SequenceMatcher(None, one, two, autojunk=len(one) * len(two) > _EXACT_LIMIT)
    return [
        (head + start, head + end, head + first, head + last)
        for kind, start, end, first, last in matcher.get_opcodes()
        if kind != "equal"
    ]
