"""Looks for many texts at once, in time that does not grow with their number."""

from collections import Counter, defaultdict
from collections.abc import Iterable


class Texts:
    """Wherever a text is, its inner lines are whole lines. So each is filed under its rarest."""

    def __init__(self, texts: Iterable[bytes] = ()) -> None:
        inner = {text: text.split(b"\n")[1:-1] for text in texts}
        counts = Counter(line for lines in inner.values() for line in set(lines))
        self._by_line: defaultdict[bytes | None, list[bytes]] = defaultdict(list)
        for text, lines in inner.items():
            rarest = min(lines, key=lambda line: (counts[line], -len(line)), default=None)
            self._by_line[rarest].append(text)

    def __bool__(self) -> bool:
        return bool(self._by_line)

    def ends_in(self, data: bytes) -> list[int]:
        """For each text that `data` has, the offset at which it first ends."""
        lines = self._by_line.keys() & {None, *data.split(b"\n")}
        texts = (text for line in lines for text in self._by_line[line])
        return [start + len(text) for text in texts if (start := data.find(text)) >= 0]
