"""From a file's bytes to its text, however an editor saved it."""

import contextlib

# Windows-1252 is by far the commonest code page, so it wins where chardet can hardly tell.
_HEAD_START: dict[str | None, float] = {"Windows-1252": 0.01}
# The less likely readings of a file add up to this many of its bytes at most.
_ROOM_FOR_OTHERS = 64 * 1024


def readings(data: bytes) -> list[str]:
    """The text, with a line feed at the end of each line. A binary file has none.

    A few accented letters do not tell which code page they are in, so the less likely readings of
    a short file follow.
    """
    if b"\0" not in data:
        # UTF-8 needs no guess, which would add half to the time of indexing and 25 MB of tables.
        with contextlib.suppress(UnicodeError):
            text = data.decode("utf-8-sig")
            return [_with_line_feeds(text)] if text else []
    import chardet

    guesses = chardet.detect_all(data, prefer_superset=True)
    guesses.sort(key=lambda guess: -guess["confidence"] - _HEAD_START.get(guess["encoding"], 0))
    likely = [name for guess in guesses if (name := guess["encoding"])]
    if not likely:
        return []
    # One damaged byte rules UTF-8 out for chardet, but the words around it must still be found.
    encodings = [*likely[: 1 + _ROOM_FOR_OTHERS // len(data)], "utf-8"]
    # The index separates readings with NUL.
    texts = (data.decode(encoding, "replace").replace("\0", " ") for encoding in encodings)
    return list(dict.fromkeys(map(_with_line_feeds, texts)))


def _with_line_feeds(text: str) -> str:
    # As in vim and grep, a carriage return among line feeds does not start a line.
    return text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")
