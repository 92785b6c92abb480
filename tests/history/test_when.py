"""Times as people type them, and the time that a change gets."""

import time

import pytest

from brainfs.engine.history.attribution import Attributions
from brainfs.stores.base import Entry
from brainfs.stores.interface import Event
from brainfs.text import when


@pytest.fixture(autouse=True)
def thursday(monkeypatch, request):
    """It is 2026-12-24 15:00, two hours east of Greenwich."""
    request.addfinalizer(time.tzset)
    request.addfinalizer(monkeypatch.undo)
    monkeypatch.setenv("TZ", "ABC-2")
    time.tzset()
    monkeypatch.setattr(when, "now", lambda: 1_798_117_200 * when.SECOND)


MEANINGS = {
    "2026-12-24 15:00:00": "now; 0s",
    "2026-12-24 13:00:00": "2h; 2 hours ago; 2 Hours; 2.hours.ago; two hours ago; 2hrs ago; 1pm",
    "2026-12-24 13:30:00": "90m; 1.5h; 1h30m; 1 hour and 30 minutes ago; 13:30; 1:30 PM; 11:30Z",
    "2026-12-24 14:00:00": "an hour ago; last hour; today at 2 pm; 2026-12-24T12:00Z",
    "2026-12-24 09:05:00": "9:05; 09:05; 9:05am; 2026-12-24 9:05; 2026-12-24T09:05",
    "2026-12-24 00:00:00": "today; Thursday; midnight; 12am; 2026-12-24; 24 dec",
    "2026-12-23 12:00:00": "yesterday noon; Yesterday at 12pm; wed 12:00; Dec 23rd, 12:00",
    "2026-12-21 00:00:00": "last monday; last.monday; Mon; December 21; 21 December 2026",
    "2026-12-17 00:00:00": "last thursday; last thurs",
    "2026-12-17 15:00:00": "1w; last week; a week ago; 7 days ago",
    "2026-11-24 15:00:00": "last month; 1 month ago",
    "2025-12-25 00:00:00": "dec 25; Dec 25, 2025",
}


@pytest.mark.parametrize("moment", MEANINGS)
def test_what_each_form_means(moment):
    texts = MEANINGS[moment].split("; ")
    assert {t: when.local(when.parse_when(t)) for t in texts} == dict.fromkeys(texts, moment)


def test_what_is_unclear_is_refused():
    for text in (
        *("", " ", "5", "-2h", "lately", "25:00", "13pm", "0001-01-01", "ago", "in 2 hours"),
        *("3M", "01/02/2026", "1.2.2026", "next monday", "last", "ma 3", "feb 30", "today 5"),
        *("some days ago", "2 hours ago yesterday", "march", "march 2026"),
    ):
        with pytest.raises(ValueError):
            when.parse_when(text)


def test_a_moment_is_written_exactly_and_in_utc():
    assert when.iso(when.parse_when("2026-03-01")) == "2026-02-28T22:00:00.000000+00:00"
    assert when.parse_when(when.iso(1_798_117_200_123_456)) == 1_798_117_200_123_456


async def test_a_file_from_a_backup_does_not_come_before_the_version_that_it_replaced():
    (attributions := Attributions()).gap = 100, 900
    old, earlier, later = (Entry("a.md", 1, mtime_ns=time * 1000) for time in (500, 200, 700))
    assert [attributions.time_of(old, new, None, 1000) for new in (earlier, later)] == [1000, 700]


@pytest.mark.parametrize(
    ("event", "explains"),
    [
        (Event("created", "f"), False),
        (Event("renamed", "f", "e"), False),
        (Event("deleted", "f"), True),
        (Event("renamed", "g", "f"), True),
    ],
)
async def test_only_an_event_that_takes_a_file_away_dates_its_deletion(event, explains):
    (attributions := Attributions()).add("f", event)
    assert bool(attributions.take("f", is_gone=True)) == explains
