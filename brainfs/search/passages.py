"""Cuts a note into passages, which are ranked and embedded by themselves."""

import re
from collections.abc import Iterator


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
