"""`brainfs serve` with options and resource limits of a test's choosing."""

import socket

from tests.support.servers import OwnServer


class TunedServer(OwnServer):
    """`limits` are arguments of `prlimit`, such as `--nofile=1024`."""

    def __init__(self, root, *options, limits=(), token=None, cluster=None):
        super().__init__(root, token, cluster)
        self.options = options
        self.limits = limits

    def command(self):
        return ["prlimit", *self.limits, *super().command(), *self.options]

    def log(self):
        return (self.root / "server.log").read_text()

    def connect(self, data=b""):
        connection = socket.create_connection(("127.0.0.1", self.port), timeout=30)
        connection.sendall(data)
        return connection


def head(method, target, *lines):
    return "\r\n".join([f"{method} {target} HTTP/1.1", "Host: localhost", *lines, "", ""]).encode()


def status_of(connection):
    return int(connection.recv(4096).split()[1])
