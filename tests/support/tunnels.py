"""A forward proxy on loopback that speaks HTTP and SOCKS 5, and leads every name to one server."""

import base64
import contextlib
import select
import socket
import socketserver
import threading


class _Handler(socketserver.BaseRequestHandler):
    def handle(self):
        proxy, near = self.server, self.request
        with contextlib.suppress(OSError):
            if proxy.tls:
                near = proxy.tls.wrap_socket(near, server_side=True)
            first = near.recv(65536)
            ahead = self._socks(near, first) if first[:1] == b"\5" else self._http(near, first)
            if ahead is None:
                return
            with socket.create_connection(("127.0.0.1", proxy.upstream)) as far:
                far.sendall(ahead)
                while data := (source := select.select([near, far], [], [])[0][0]).recv(65536):
                    (far if source is near else near).sendall(data)

    def _socks(self, near, _greeting):
        login = self.server.login
        near.sendall(b"\5\2" if login else b"\5\0")
        if login:
            user, password = (bytes([len(part)]) + part for part in login.split(b":", 1))
            is_right = near.recv(600) == b"\1" + user + password
            near.sendall(b"\1\0" if is_right else b"\1\1")
            if not is_right:
                return None
        self.server.hosts.append(near.recv(600)[5:-2].decode())
        near.sendall(b"\5\0\0\1" + bytes(6))
        return b""

    def _http(self, near, head):
        if self.server.login and base64.b64encode(self.server.login) not in head:
            near.sendall(b"HTTP/1.1 407 Proxy Authentication Required\r\ncontent-length: 0\r\n\r\n")
            return None
        method, target = head.decode().split()[:2]
        self.server.hosts.append(target.removeprefix("http://").partition(":")[0])
        if method != "CONNECT":
            return head
        near.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
        return b""


class ForwardProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, upstream, login=None, tls=None):
        """`upstream` is a port on loopback, and `login` is USER:PASSWORD."""
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.login, self.tls = upstream, login, tls
        self.address = f"127.0.0.1:{self.server_address[1]}"
        # The names that it was asked for.
        self.hosts = []

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
