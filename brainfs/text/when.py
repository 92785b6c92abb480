"""Times as people write them. History counts in microseconds since 1970.

Date libraries make something of nearly any text, such as `5`, `3M` or `01/02/2026`. A restore must
not go to a time that was guessed, so only the forms in the manual are read.
"""

import calendar
import contextlib
import re
import time
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from datetime import time as time_of_day

SECOND = 1_000_000
FORMS = "a time such as 2h, '2 hours ago', yesterday, 'last monday', 14:30 or 2026-03-01"
_DAY = 86400
_UNITS = {
    name: seconds
    for names, seconds in (
        ("s sec secs second seconds", 1),
        ("m min mins minute minutes", 60),
        ("h hr hrs hour hours", 3600),
        ("d day days", _DAY),
        ("w wk wks week weeks", 7 * _DAY),
        ("mo month months", 30 * _DAY),
        ("y yr yrs year years", 365 * _DAY),
    )
    for name in names.split()
}
_NUMBERS = {"a": 1, "an": 1, "last": 1, "one": 1, "two": 2, "three": 3, "four": 4, "five": 5}
_NUMBERS |= {"six": 6, "seven": 7, "eight": 8, "nine": 9, "ten": 10}
_AMOUNT = re.compile(r"(?:(\d{1,9}(?:\.\d+)?) ?|([a-z]+) )([a-z]+)(?: and | |(?=\d)|$)", re.ASCII)
_CLOCK = re.compile(
    r"(?:^| )(?:at )?(?:(noon|midnight)|(\d\d?)(?::(\d\d)(?::(\d\d))?| ?(?=[ap]m))(?: ?([ap])m)?)$"
)
_EPOCH = datetime.fromtimestamp(0, UTC)
_TICK = timedelta(microseconds=1)


def now() -> int:
    return time.time_ns() // 1000


def _words(text: str) -> str:
    """In lower case, with one blank between words. As for git, a dot will do for a blank."""
    if re.search(r"\d ?M\b", text):  # Some programs mean months by that, and others minutes.
        raise ValueError(text)
    return " ".join(re.sub(r",|(?<=[a-z])\.|\.(?=[a-z])", " ", text.lower()).split())


def parse_span(text: str) -> float:
    """The seconds in a span such as `90m`, `1h30m` or `two days`. Raises `ValueError`."""
    rest, seconds = _words(text), 0.0
    while (match := _AMOUNT.match(rest)) and match[3] in _UNITS:
        if not (match[1] or match[2] in _NUMBERS):
            break
        seconds += float(match[1] or _NUMBERS[match[2]]) * _UNITS[match[3]]
        if not (rest := rest[match.end() :]):
            return seconds
    raise ValueError(text)


def _position(word: str, names: Sequence[str]) -> int:
    """Three letters of a name are enough."""
    return [len(word) >= 3 and name.lower().startswith(word) for name in names].index(True)


def _day(text: str, today: date) -> date:
    """A weekday, or a date without a year, is the latest one that has begun."""
    if text in ("", "today", "yesterday"):
        return today - timedelta(days=text == "yesterday")
    if match := re.fullmatch(r"(last )?([a-z]+)", text):
        back = (today.weekday() - _position(match[2], calendar.day_name[:])) % 7
        return today - timedelta(days=back or (7 if match[1] else 0))
    day_first = re.sub(r"^([a-z]+) (\d\d?(?:st|nd|rd|th)?)\b", r"\2 \1", text)
    if match := re.fullmatch(r"(\d\d?)(?:st|nd|rd|th)? ([a-z]+)(?: (\d{4}))?", day_first):
        month, day = _position(match[2], calendar.month_name[:]), int(match[1])
        year = today.year - ((month, day) > (today.month, today.day))
        return date(int(match[3] or year), month, day)
    return date.fromisoformat(text)


def _clock(match: re.Match[str]) -> time_of_day:
    if match[1]:
        return time_of_day(12 if match[1] == "noon" else 0)
    hour, minute, second = (int(number or 0) for number in match.group(2, 3, 4))
    if match[5]:
        if not 1 <= hour <= 12:
            raise ValueError(match[0])
        hour = hour % 12 + 12 * (match[5] == "p")
    return time_of_day(hour, minute, second)


def _moment(text: str, today: date) -> datetime:
    with contextlib.suppress(ValueError):
        if text[2:3] == ":":
            return datetime.combine(today, time_of_day.fromisoformat(text))
        return datetime.fromisoformat(text)
    if not (words := _words(text)):
        raise ValueError(text)
    if clock := _CLOCK.search(words):
        return datetime.combine(_day(words[: clock.start()], today), _clock(clock))
    return datetime.combine(_day(words, today), time_of_day())


def parse_when(text: str) -> int:
    """A time without a zone is local, and a day means its start. Raises `ValueError`."""
    present, words = now(), _words(text)
    with contextlib.suppress(ValueError):
        span = 0 if words == "now" else parse_span(words.removesuffix(" ago"))
        return max(present - int(span * SECOND), 0)
    try:
        return (_moment(text, date.fromtimestamp(present // SECOND)).astimezone() - _EPOCH) // _TICK
    except (OverflowError, OSError):
        raise ValueError(text) from None


def iso(moment: int) -> str:
    """Exact, so that `parse_when` gives the same moment back."""
    return (_EPOCH + moment * _TICK).isoformat("T", "microseconds")


def local(moment: int) -> str:
    return f"{(_EPOCH + moment * _TICK).astimezone():%Y-%m-%d %H:%M:%S}"
