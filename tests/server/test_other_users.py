"""A server without a token is its own user's, and a key is its own token's."""

import os
import socket
import stat
import subprocess

import pytest

from brainfs.stores.brain import extensions as ext
from brainfs.stores.brain.session import BINARY
from brainfs.system.sockets import tcp_peer_uid
from tests.support.mounts import needs_root
from tests.support.own_server import TunedServer
from tests.support.tokens import TokenServer

STRANGER = ["setpriv", "--reuid", "54321", "--regid", "54321", "--clear-groups"]


def as_a_stranger(url, *options):
    command = [*STRANGER, "curl", "-qs", "--noproxy", "*", "-w", " %{http_code}", *options, url]
    return subprocess.check_output(command, text=True)


@needs_root
@pytest.mark.parametrize(
    ("options", "token", "status"),
    [((), None, 403), (["--allow-other"], None, 200), ((), "t", 200)],
)
def test_another_user_needs_a_token_or_the_option(tmp_path, options, token, status):
    with TunedServer(tmp_path, *options, token=token) as server:
        brain = server.new_brain()
        brain.put("n.md", b"private")
        url = f"{server.url}/v1/brains/{brain.name}/documents/read?path=n.md"
        said = as_a_stranger(url, "-H", "Authorization: Bearer t")
        assert said.endswith(f" {status}")
        assert ("--allow-other" if status == 403 else "private") in said
        assert as_a_stranger(f"{server.url}/healthz").endswith(" 200")


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_a_connection_that_was_closed_at_once_is_nobodys(host):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        server = socket.create_server((host, 0), family=family)
    except OSError:
        pytest.skip("this machine has no such loopback address")
    with server, socket.create_connection(here := server.getsockname()[:2]) as client:
        there = client.getsockname()[:2]
        client.shutdown(socket.SHUT_WR)
        assert tcp_peer_uid(family, here, there) == os.geteuid()
        client.close()
        assert tcp_peer_uid(family, here, there) is None


def test_a_root_that_it_makes_is_private(tmp_path):
    with TunedServer(tmp_path, "--root", root := tmp_path / "new" / "root") as server:
        server.new_brain().put("n.md", b"private")
    assert stat.S_IMODE(root.stat().st_mode) == 0o700


def test_two_tokens_may_use_the_same_key(tmp_path):
    with TokenServer(tmp_path) as server:
        brain = server.new_brain()
        headers = {"Idempotency-Key": "k", ext.HEADER: ext.KEYS, "content-type": BINARY}
        for name in ("ann", "bob", "ann", ""):
            sender = server.seen_by(name, brain) if name else brain
            reply = sender.http.post(
                "/documents/append", params={"path": "n"}, content=f"{name}.", headers=headers
            )
            reply.raise_for_status()
        assert brain.get("n") == b"ann.bob.."
