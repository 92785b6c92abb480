"""Pipelining after a fault, and several kinds of POST on one connection."""

import pytest
import trio

from brainfs.stores import pipeline
from brainfs.stores.brain.session import BINARY, JSON, HttpSession
from brainfs.stores.errors import Busy, TimedOut, Unavailable
from brainfs.stores.http import Http
from brainfs.stores.pipeline import Question
from tests.support.web import Response, WebServer, problem

POSTS = [Question("/a", b"{}", JSON), Question("/b", b"", BINARY)]


class Scripted(WebServer):
    def __init__(self):
        super().__init__()
        self.reply, self.requests = Response(204), []

    def answer(self, request):
        self.requests.append(request)
        return self.reply


@pytest.fixture
def server():
    with Scripted() as server:
        yield server


@pytest.fixture
def skip(monkeypatch):
    """Lets so many seconds pass at once."""
    skipped, real = [], trio.current_time
    monkeypatch.setattr(pipeline.trio, "current_time", lambda: real() + sum(skipped))
    return skipped.append


async def answered(http):
    return len((await http.ask_many([Question("/a"), Question("/b")], {}, 100)).answers)


@pytest.mark.parametrize(
    "fault",
    [
        Response(200, b"", {"connection": "close"}),
        Response(200, b"HTTP/1.1 204 \r\n\r\n" * 2, {"content-length": "0"}),
    ],
)
async def test_it_is_tried_again_and_less_often_while_the_fault_lasts(server, skip, fault):
    http = Http(server.url)
    assert await answered(http) == 2
    server.reply = fault
    for _ in range(20):
        asked = len(server.requests)
        assert (await answered(http) < 2, len(server.requests) > asked) == (True, True)
        skip(3600)
    await answered(http)
    server.reply = Response(204)
    skip(1800)
    assert await answered(http) == 0
    skip(1800)
    assert (await answered(http), http.answers_many) == (2, True)

    server.reply = fault
    assert await answered(http) < 2
    server.reply = Response(204)
    skip(1)
    assert await answered(http) == 2


async def test_each_post_has_its_own_type_and_a_pause_holds(server):
    session = HttpSession(Http(server.url), None)
    assert await session.post_in_turn(POSTS) == [204, 204]
    sent = [(r.method, r.target, r.body, r.headers["content-type"]) for r in server.requests]
    assert sent == [("POST", *question) for question in POSTS]
    server.reply = problem(429, **{"retry-after": "60"})
    assert await session.post_in_turn(POSTS) == [429, 429]
    with pytest.raises(Busy):
        await session.post_in_turn(POSTS)


async def test_posts_without_an_answer_say_whether_they_went_out(server):
    session = HttpSession(Http(server.url, timeout=0.5), None)
    server.reply = Response(200, b"", {"content-length": "9999"})
    with pytest.raises(TimedOut) as caught:
        await session.post_in_turn(POSTS)
    assert caught.value.sent
    server.stop()
    with pytest.raises(Unavailable) as caught:
        await session.post_in_turn(POSTS)
    assert not caught.value.sent
