"""A threaded HTTP server on loopback, for stand-ins and the fault proxy."""

import contextlib
import json
import socket
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl

from tests.support.servers import free_port, is_hidden


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: bytes

    @property
    def path(self):
        return self.target.partition("?")[0]

    @property
    def query(self):
        return dict(parse_qsl(self.target.partition("?")[2], keep_blank_values=True))

    @property
    def kind(self):
        """The brain protocol's name for it."""
        last = self.path.rpartition("/")[2]
        if last == "documents":
            return {"GET": "list", "HEAD": "exists"}.get(self.method, self.method.lower())
        known = ("read", "stat", "append", "rename", "batch-ops", "events")
        return last if last in known else "other"

    @property
    def ops(self):
        return json.loads(self.body)["ops"] if self.kind == "batch-ops" else []

    @property
    def changed(self):
        """The paths that it changes, scratch files aside."""
        if self.kind in ("put", "append", "delete"):
            named = [self.query["path"]]
        elif self.kind == "rename":
            named = json.loads(self.body).values()
        else:
            named = [op[key] for op in self.ops for key in ("path", "to") if key in op]
        return sorted({path for path in named if not is_hidden(path)})

    def is_a(self, kind):
        """A "commit" is any request that changes a document."""
        return bool(self.changed) if kind == "commit" else self.kind == kind


@dataclass
class Response:
    status: int
    # Bytes, or an iterator of them, which is sent until it ends and then closes the connection.
    body: object = b""
    headers: dict = field(default_factory=dict)


HANG_UP = None


def as_json(value, status=200, **headers):
    return Response(
        status, json.dumps(value).encode(), {"content-type": "application/json", **headers}
    )


def problem(status, detail="injected", **headers):
    return as_json({"status": status, "detail": detail}, status, **headers)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.server.connections.add(self.connection)
        with contextlib.suppress(OSError):
            super().handle()
        self.server.connections.discard(self.connection)

    def _answer(self):
        length = int(self.headers.get("content-length", 0))
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Request(self.command, self.path, headers, self.rfile.read(length))
        response = self.server.owner.answer(request) if len(request.body) == length else HANG_UP
        if response is HANG_UP:
            self.close_connection = True
            return
        self.send_response(response.status)
        whole = isinstance(response.body, bytes)
        framing = {"content-length": len(response.body)} if whole else {"connection": "close"}
        for name, value in (framing | response.headers).items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            for piece in [response.body] if whole else response.body:
                self.wfile.write(piece)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _answer

    def log_message(self, *_):
        pass


class _Listener(ThreadingHTTPServer):
    request_queue_size = 256


class WebServer:
    """Subclasses give `answer`. It can be stopped and started again on the same port."""

    def __init__(self, tls=None):
        self.port = free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        self._tls = tls
        self._listener = None

    def start(self):
        self._listener = listener = _Listener(("127.0.0.1", self.port), _Handler)
        listener.owner, listener.connections = self, set()
        if self._tls:  # Each handshake has its own thread, so that an abandoned one blocks nothing.
            listener.socket = self._tls.wrap_socket(
                listener.socket, server_side=True, do_handshake_on_connect=False
            )
        threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def stop(self):
        listener, self._listener = self._listener, None
        if listener:
            listener.shutdown()
            listener.server_close()
            for connection in list(listener.connections):
                with contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
