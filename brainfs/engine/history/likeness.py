"""Finds a file that was moved and edited elsewhere, when nothing but its lines can tell."""

from collections import Counter
from collections.abc import Mapping


def _weight(lines: Counter[bytes]) -> int:
    return sum(len(line) * count for line, count in lines.items())


def _are_alike(old: Counter[bytes], new: Counter[bytes]) -> bool:
    """They share half of the larger one, as git asks, or the new one only lacks some lines."""
    shared = _weight(old & new)
    return shared > 0 and (2 * shared >= max(_weight(old), _weight(new)) or not new - old)


def moves(gone: Mapping[str, bytes], made: Mapping[str, bytes]) -> dict[str, str]:
    """For each new path, the one that it had. Neither may be like a third."""
    old, new = (
        {path: Counter(filter(None, data.splitlines())) for path, data in files.items()}
        for files in (gone, made)
    )
    pairs = [(to, of) for to in new for of in old if _are_alike(old[of], new[to])]
    uses = Counter(name for to, of in pairs for name in (("to", to), ("of", of)))
    return {to: of for to, of in pairs if uses["to", to] == uses["of", of] == 1}
