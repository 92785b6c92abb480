"""A proxy in front of a real server that counts requests and injects faults."""

import http.client
import re
import threading
from urllib.parse import urlsplit

from tests.support.web import HANG_UP, Response, WebServer, problem


class Proxy(WebServer):
    def __init__(self, upstream, tls=None):
        super().__init__(tls)
        self._upstream = urlsplit(upstream).netloc
        self.requests = []
        # "on"; "silent", which swallows changes; or "off", which also refuses the stream.
        self.events = "on"
        self.prefix = ""
        self._rules = []
        self._lock = threading.Lock()

    def count(self, *kinds):
        return sum(any(map(request.is_a, kinds)) for request in self.requests)

    def inject(self, matches, act, times=None):
        """`act(request)` answers the requests of the kind `matches`, or those that it accepts."""
        test = matches if callable(matches) else lambda request: request.is_a(matches)
        self._rules.append([test, act, times])

    def heal(self):
        self._rules = []

    def lose_reply(self, request):
        self.forward(request)
        return HANG_UP

    def answer(self, request):
        self.requests.append(request)
        with self._lock:
            rule = next((r for r in self._rules if r[2] != 0 and r[0](request)), None)
            if rule and rule[2]:
                rule[2] -= 1
        return rule[1](request) if rule else self.forward(request)

    def forward(self, request):
        if request.kind == "events" and self.events == "off":
            return problem(503)
        if not request.target.startswith(self.prefix + "/"):
            return problem(404)
        connection = http.client.HTTPConnection(self._upstream, timeout=120)
        headers = {**request.headers, "connection": "close"}
        try:
            target = request.target.removeprefix(self.prefix)
            connection.request(request.method, target, request.body or None, headers)
            reply = connection.getresponse()
            hop_by_hop = ("connection", "keep-alive", "transfer-encoding", "date", "server")
            headers = {k.lower(): v for k, v in reply.getheaders() if k.lower() not in hop_by_hop}
            if request.kind == "events" and reply.status == 200:
                return Response(200, self._relay(reply), headers)
            body = reply.read()
            if request.method != "HEAD":
                headers.pop("content-length", None)
            return Response(reply.status, body, headers)
        except (OSError, http.client.HTTPException):
            return HANG_UP

    def _relay(self, reply):
        with reply:
            frame = b""
            while self.events != "off":
                try:
                    line = reply.readline()
                except http.client.HTTPException:
                    return
                if not line:
                    return
                frame += line
                if line in (b"\n", b"\r\n"):
                    if self.events == "on" or not re.search(b"event: (change|heartbeat)", frame):
                        yield frame
                    frame = b""
