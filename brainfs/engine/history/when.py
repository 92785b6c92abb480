"""Times as people write them. History counts in microseconds since 1970."""

import re
import time
from datetime import UTC, date, datetime, timedelta
from datetime import time as time_of_day

SECOND = 1_000_000
FORMS = "an ISO date or time, 90m, 2h, 3d, today or yesterday"
_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400}
_EPOCH = datetime.fromtimestamp(0, UTC)
_TICK = timedelta(microseconds=1)


def now() -> int:
    return time.time_ns() // 1000


def parse_span(text: str) -> float:
    """The seconds in a span such as `90m`. Raises `ValueError`."""
    if not (match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([smhdw])", text, re.ASCII)):
        raise ValueError(text)
    return float(match[1]) * _UNITS[match[2]]


def parse_when(text: str) -> int:
    """A time without a zone is local, and a day means its start. Raises `ValueError`."""
    if text in ("today", "yesterday"):
        day = date.today() - timedelta(days=text == "yesterday")
        moment = datetime.combine(day, time_of_day())
    elif text.endswith(tuple(_UNITS)):
        return max(now() - int(parse_span(text) * SECOND), 0)
    elif text[2:3] == ":":
        moment = datetime.combine(date.today(), time_of_day.fromisoformat(text))
    else:
        moment = datetime.fromisoformat(text)
    try:
        return (moment.astimezone() - _EPOCH) // _TICK
    except (OverflowError, OSError):
        raise ValueError(text) from None


def iso(moment: int) -> str:
    """Exact, so that `parse_when` gives the same moment back."""
    return (_EPOCH + moment * _TICK).isoformat("T", "microseconds")


def local(moment: int) -> str:
    return f"{(_EPOCH + moment * _TICK).astimezone():%Y-%m-%d %H:%M:%S}"
