"""From a file's bytes to its text, however an editor saved it."""

import codecs
import contextlib
import re
from collections.abc import Iterable, Iterator

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN = "cp1252"
_CODE_PAGES = [
    *(_WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("iso8859_2", "koi8_r", "cp866", "cp850", "mac_roman"),
    *("cp932", "euc_jp", "gb18030", "big5", "cp949"),
]
_SAMPLE = 64 * 1024
# Up to this many bytes outside ASCII are too few to tell their code page.
_FEW_BYTES = 128
_CONTROLS = re.compile("[\x00-\x06\x0e-\x19\x1c-\x1f]")
_NOT_ASCII = re.compile(rb"[\x80-\xff]+")
_WESTERN_LETTERS = "a-zß-öø-ÿœ"
_WESTERN_CAPITALS = "A-ZÀ-ÖØ-Þ"
_SIGNS = "\xa0¡-£¥§©«®°-³µ·»¿×÷€\u2013\u2014\u2018-\u201e•…™ºª½"  # noqa: RUF001
_WESTERN_WORD = re.compile(
    f"[{_SIGNS}]*(?:(?:[{_WESTERN_CAPITALS}]?[{_WESTERN_LETTERS}]+|[{_WESTERN_CAPITALS}ß]+)"
    "(?:[\xa0\u2013\u2014\u2019\u201c\u201d«»®°²³€…™ºª]+|$)){0,8}"
)


def readings(data: bytes) -> list[str]:
    """The text, with a line feed at the end of each line. A binary file has none.

    A few bytes do not tell which code page they are in, so the other possible readings follow.
    Their lines of plain ASCII are left empty.
    """
    text, others = _characters(data)
    sample = text[:_SAMPLE]
    if not text or "\0" in sample or len(_CONTROLS.findall(sample)) > 2 + len(sample) // 100:
        return []
    found = [_tidy(text)]
    for other in dict.fromkeys(other for other in others if other != text):
        found.append("\n".join("" if line.isascii() else line for line in _tidy(other).split("\n")))
    return found


def _tidy(text: str) -> str:
    # As in vim and grep, a carriage return among line feeds does not start a line.
    text = text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")
    return text.replace("\0", " ")


def _characters(data: bytes) -> tuple[str, Iterable[str]]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace"), ()
    if b"\0" in data[:_SAMPLE]:
        return _unmarked_utf16(data), ()
    with contextlib.suppress(UnicodeError):
        return data.decode(), ()
    sound = data.decode(errors="ignore")
    damaged = len(data) - len(sound.encode())
    high = len(data.translate(None, bytes(range(128))))
    others = _each_reading(data) if high <= _FEW_BYTES and len(data) <= _SAMPLE else ()
    if high - damaged >= 2 * damaged:
        return _with_stray_bytes(data), others
    return data.decode(_code_page(data), "replace"), others


def _with_stray_bytes(data: bytes) -> str:
    """UTF-8 to which a program has added something in Windows-1252."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda run: run[0].encode(errors="surrogateescape").decode(_WESTERN, "replace"),
        data.decode(errors="surrogateescape"),
    )


def _each_reading(data: bytes) -> Iterator[str]:
    yield _with_stray_bytes(data)
    for encoding in _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            yield data.decode(encoding)


def _unmarked_utf16(data: bytes) -> str:
    """The high bytes of spaces, line ends and Latin letters are zero, and all on one side."""
    even, odd = data[:_SAMPLE:2].count(0), data[1:_SAMPLE:2].count(0)
    if min(even, odd) * 4 > max(even, odd):
        return ""
    try:
        text = data.decode("utf-16-le" if odd > even else "utf-16-be")
    except UnicodeError:
        return ""
    return text if " " in text or "\n" in text or text.isascii() else ""


def _code_page(data: bytes) -> str:
    """Windows-1252 if that gives likely words, since statistics say little about a short note."""
    first = _NOT_ASCII.search(data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    sample = data[start : start + _SAMPLE]
    if len(sample) == _SAMPLE:  # A character of several bytes must not be cut in two.
        sample = sample.rpartition(b"\n")[0] or sample
    if _is_western(sample):
        return _WESTERN
    import charset_normalizer  # Its tables take memory, and few brains need them.

    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else _WESTERN


def _is_western(sample: bytes) -> bool:
    words = [word for word in re.findall(rb"[A-Za-z\x80-\xff]+", sample) if not word.isascii()]
    unlikely = sum(
        len(word) > 40
        or re.search(rb"[\xc0-\xff]{4}", word) is not None
        or not _WESTERN_WORD.fullmatch(word.decode(_WESTERN, "replace"))
        for word in words
    )
    return unlikely * 10 <= len(words)
