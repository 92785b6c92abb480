"""Requests to a brain server: the token, Problem+JSON, `Retry-After` and what may be repeated."""

import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

import msgspec
import trio

from brainfs.stores import errors
from brainfs.stores.base import MIB, Payload
from brainfs.stores.errors import Busy, Garbled, StoreError, Unauthorized, Unavailable
from brainfs.stores.http import Http, Reply, http_date, retry_after
from brainfs.stores.ops import Mismatch
from brainfs.stores.pipeline import Answer, Question
from brainfs.stores.token import Token

T = TypeVar("T")

JSON = "application/json"
BINARY = "application/octet-stream"
_ATTEMPTS = 4
# A longer pause is left to the caller, which may have a cached answer or other work.
_LONGEST_PAUSE = 10.0
_ERRORS: dict[int, type[StoreError]] = {
    400: errors.Invalid,
    401: Unauthorized,
    403: errors.Forbidden,
    404: errors.NotFound,
    408: errors.TimedOut,
    409: errors.Conflict,
    412: errors.Conflict,
    413: errors.TooLarge,
    500: errors.ServerFault,
    504: errors.TimedOut,
    507: errors.ServerFault,
}


class _Problem(msgspec.Struct):
    title: str | None = None
    detail: str | None = None
    path: object = None


class HttpSession:
    """One server and one token."""

    def __init__(self, http: Http, token: Token | None) -> None:
        self.http = http
        self.clock_offset = 0.0
        # How often the server could not be reached, or its event stream has ended.
        self.breaks = 0
        self._token = token
        self._resume_at = 0.0
        self._date = ""

    async def call(
        self,
        method: str,
        target: str,
        consume: Callable[[Reply], Awaitable[T]],
        *,
        accept: str = JSON,
        body: bytes | Payload | None = None,
        content_type: str = JSON,
        patient: bool = True,
        headers: Mapping[str, str] | None = None,
        observe: Callable[[Reply], object] = lambda _: None,
    ) -> T:
        """Make a request and hand a successful reply to `consume`. `observe` sees every reply.

        A request is repeated only if the server turned it down unread, or if it is a read that
        broke before its reply began.
        """
        headers = {"accept": accept, **(headers or {})}
        if body is not None:
            headers["content-type"] = content_type
        reads = method in ("GET", "HEAD")
        attempt = 0
        while True:
            attempt += 1
            await self._await_turn(patient)
            token = self._token.value if self._token else None
            if token:
                headers["authorization"] = f"Bearer {token}"
            began = trio.current_time()
            consuming = False
            try:
                async with self.http.request(method, target, headers=headers, body=body) as reply:
                    self._record_clock(reply)
                    observe(reply)
                    if not 200 <= reply.status < 300 or reply.media_type == "text/html":
                        raise await self._failure(reply, token)
                    consuming = True
                    return await consume(reply)
            except (Unauthorized, errors.Forbidden):  # Some servers answer a stale token so.
                if self._token:
                    self._token.reload()
                if not self._token or self._token.value == token or attempt >= _ATTEMPTS:
                    raise
            except Busy as busy:
                self._resume_at = max(self._resume_at, trio.current_time() + busy.retry_after)
                if (busy.sent and not reads) or attempt >= _ATTEMPTS:
                    raise
            except Unavailable as error:
                self.breaks += not error.sent
                quick = trio.current_time() - began < 1
                if not (reads and error.sent and quick and attempt == 1) or consuming:
                    raise

    async def get_many(self, targets: Sequence[str], accept: str, limit: int) -> list[Answer]:
        """The replies to the first so many `targets`. A web page or a compressed one has status 0.

        A request for a pause holds for later calls, and is raised unless a reply was a success.
        """
        await self._await_turn(patient=False)
        token, headers = self._authorized({"accept": accept})
        answers, busy = [], None
        outcome = await self.http.ask_many([*map(Question, targets)], headers, limit)
        for answer in outcome.answers:
            is_page = answer.headers.get(b"content-type", b"").lower().startswith(b"text/html")
            is_plain = answer.headers.get(b"content-encoding", b"identity") == b"identity"
            answers.append(answer if is_plain and not is_page else answer._replace(status=0))
            busy = await self._record_pause(answer, token) or busy
        if busy and all(answer.status != 200 for answer in answers):
            raise busy
        return answers

    async def post_in_turn(self, questions: Sequence[Question]) -> list[int]:
        """Send POSTs at once on one connection. Each status is 204, 500 or a 4xx.

        Raises if the fate of any is unknown. Use it only while `http.answers_many`.
        """
        await self._await_turn(patient=True)
        token, headers = self._authorized({"accept": JSON})
        answers, sent, timed_out = await self.http.ask_many(questions, headers, MIB)
        for answer in answers:
            await self._record_pause(answer, token)
        statuses = [answer.status for answer in answers]
        if len(answers) == len(questions) and all(s == 204 or 400 <= s <= 500 for s in statuses):
            return statuses
        self.http.distrust_many()
        if not sent:
            self.breaks += 1
            raise Unavailable(f"cannot reach {self.http.route}", sent=False)
        kind = errors.TimedOut if timed_out else Unavailable
        raise kind(f"{self.http.base} left some of many requests without a clear answer")

    async def _record_pause(self, answer: Answer, token: str | None) -> Busy | None:
        if answer.status in (429, 503):
            error = await self._failure(self.http.as_reply(answer), token)
            if isinstance(error, Busy):
                self._resume_at = max(self._resume_at, trio.current_time() + error.retry_after)
                return error
        return None

    def _authorized(self, headers: dict[str, str]) -> tuple[str | None, dict[str, str]]:
        token = self._token.value if self._token else None
        return token, headers | ({"authorization": f"Bearer {token}"} if token else {})

    async def _await_turn(self, patient: bool) -> None:
        while (pause := self._resume_at - trio.current_time()) > 0:
            if not patient or pause > _LONGEST_PAUSE:
                raise Busy(f"{self.http.base} asked for a pause of {pause:.0f} s", pause)
            await trio.sleep(pause)

    def _record_clock(self, reply: Reply) -> None:
        date = reply.headers.get("date", "")
        if date != self._date:
            self._date = date
            # The header counts whole seconds, so only a larger gap is a difference of clocks.
            offset = (http_date(date) or time.time()) + 0.5 - time.time()
            self.clock_offset = offset if 1.5 < abs(offset) < 1e9 else 0.0

    async def _failure(self, reply: Reply, token: str | None) -> StoreError:
        status = reply.status
        proxy = self.http.proxy
        message = f"the server{f' or {proxy.name}' if proxy else ''} answered {status}"
        if 300 <= status < 400:
            return Garbled(f"{message}, a redirect, which is not followed: use the final URL")
        if reply.media_type == "text/html" and status in (*range(200, 300), 404):
            return Garbled(f"{message} with a web page: is a proxy in the way, or the URL wrong?")
        try:
            problem = msgspec.json.decode(await reply.body(64 * 1024), type=_Problem)
        except (msgspec.DecodeError, UnicodeError, RecursionError, Garbled):
            problem = _Problem()
        if detail := problem.detail or problem.title:
            message += ": " + errors.printable(detail.replace(token, "***") if token else detail)
        if status == 412 and isinstance(problem.path, str):
            return Mismatch(problem.path)
        pause = retry_after(reply.headers)
        if status == 429 or (status == 503 and pause is not None):
            return Busy(message, 1.0 if pause is None else pause, sent=status != 429)
        if status in _ERRORS:
            return _ERRORS[status](message)
        return Unavailable(message) if status > 500 else errors.Refused(message)
