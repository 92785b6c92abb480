"""Proxy settings. Only the proxy knows the name `brains.test`, so nothing else is ever reached."""

import datetime
import os
import ssl

import httpx
import pytest
import trustme

from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import Invalid, Unavailable
from brainfs.stores.proxies import Proxy, proxy_setting
from tests.support import backends
from tests.support.mounts import clean_env, complaint
from tests.support.servers import free_port
from tests.support.tunnels import ForwardProxy
from tests.support.web import HANG_UP, Response, WebServer, problem

SERVER = httpx.URL("https://brains.test")


class Answering(WebServer):
    def __init__(self, reply, tls=None):
        super().__init__(tls)
        self.answer = lambda _: reply


@pytest.fixture(autouse=True)
def no_settings(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def tls(tmp_path, monkeypatch):
    """Makes a server's context, with a certificate that is trusted."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))

    def context_for(name, **dates):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        authority.issue_cert(name, **dates).configure_cert(context)
        return context

    return context_for


async def read(url):
    return await BrainCatalog(url).open("b").read_bytes("f")


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("kind", ["", "http://", "HTTPS://", "socks5://", "socks5h://"])
async def test_each_kind_of_proxy_carries_requests(monkeypatch, tls, scheme, kind):
    own = tls("127.0.0.1") if kind == "HTTPS://" else None
    with (
        Answering(Response(200, b"x"), tls("brains.test") if scheme == "https" else None) as server,
        ForwardProxy(server.port, b"me:p@ss:", own) as proxy,
    ):
        monkeypatch.setenv(f"{scheme}_proxy", f"{kind}me:p%40ss:@{proxy.address}/")
        assert await read(f"{scheme}://brains.test:8") == b"x"
        assert proxy.hosts == ["brains.test"]

        for address in (proxy.address, f"127.0.0.1:{free_port()}"):
            monkeypatch.setenv(f"{scheme}_proxy", f"{kind}me:hunter2@{address}")
            with pytest.raises(Unavailable, match=f"the proxy .*{address}.*_proxy") as caught:
                await read(f"{scheme}://brains.test:8")
            assert (caught.value.sent, "hunter2" in str(caught.value)) == (False, False)


@pytest.mark.parametrize(
    ("kind", "reply"), [("http", problem(502)), ("http", HANG_UP), ("socks5", HANG_UP)]
)
async def test_a_fault_on_the_way_names_the_proxy(monkeypatch, kind, reply):
    with Answering(reply) as server, ForwardProxy(server.port) as proxy:
        monkeypatch.setenv("all_proxy", f"{kind}://{proxy.address}")
        with pytest.raises(Unavailable, match=f"the proxy {kind}://{proxy.address}"):
            await read("http://brains.test:8")


async def test_a_proxy_of_another_kind_is_named(monkeypatch, tls):
    with ForwardProxy(free_port(), tls=tls("127.0.0.1")) as proxy:
        proxy.finish_request = lambda near, _: (near.recv(99), near.sendall(b"HTTP/1.1 400 \r\n"))
        monkeypatch.setenv("all_proxy", f"socks5://{proxy.address}")
        with pytest.raises(Unavailable, match=f"{proxy.address}.*was not SOCKS"):
            await read("http://brains.test:8")


@pytest.mark.parametrize(
    ("variables", "host", "expected"),
    [
        ({"https_proxy": "a", "HTTPS_PROXY": "b", "all_proxy": "c"}, "brains.test", "a"),
        ({"HTTPS_PROXY": " b\r", "all_proxy": "c"}, "brains.test", "b"),
        ({"http_proxy": "a", "ALL_PROXY": "c"}, "brains.test", "c"),
        ({"https_proxy": "", "HTTPS_PROXY": "b"}, "brains.test", None),
        ({"all_proxy": "c", "no_proxy": "*"}, "brains.test", None),
        ({"all_proxy": "c", "NO_PROXY": "x, .Brains.test"}, "brains.test", None),
        ({"all_proxy": "c", "no_proxy": "test"}, "brains.test.", None),
        ({"all_proxy": "c", "no_proxy": "ins.test,,."}, "brains.test", "c"),
        ({"all_proxy": "c", "no_proxy": "x,192.0.2.0/24"}, "192.0.2.7", None),
        ({"all_proxy": "c", "no_proxy": "2.7,192.0.3.0/24,::/0"}, "192.0.2.7", "c"),
        ({"all_proxy": "c", "no_proxy": "2001:db8::1"}, "[2001:db8::1]", None),
    ],
)
def test_which_variable_applies(monkeypatch, variables, host, expected):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert proxy_setting(httpx.URL(f"https://{host}")) == expected


def test_ports_and_malformed_settings():
    for setting, port in {"p": 1080, "p:80": 80, "https://p": 443, "socks5://[::1]": 1080}.items():
        url = Proxy(setting, SERVER).url
        assert (url.port or {"http": 80, "https": 443}[url.scheme]) == port
    for setting in ("ftp://p:1", "socks4://p", "http://", "p:x", "p:0", "p:70000", "me:hunter2@:1"):
        with pytest.raises(Invalid, match=r"HOST:PORT.*https_proxy") as caught:
            Proxy(setting, SERVER)
        assert "hunter2" not in str(caught.value)


def test_a_mount_works_through_a_proxy_and_names_one_that_is_down(server, mount_of, tmp_path):
    backend = backends.on_server(server, "http://brains.test:8")
    with ForwardProxy(server.port) as proxy:
        backend.env = {"all_proxy": f"socks5://{proxy.address}"}
        mount = mount_of(backend)
        mount.sh("echo x > f")
        mount.unmount()
    assert backend.brain.files() == {"f": b"x\n"}
    assert f"cannot reach the proxy socks5://{proxy.address}" in mount.start().status()["problem"]
    env = clean_env(http_proxy=proxy.address, XDG_STATE_HOME=tmp_path)
    said = complaint("mount", "b", tmp_path / "other", *backend.arguments, env=env)
    assert f"cannot reach the proxy http://{proxy.address}" in said
    assert "server is running" not in said


@pytest.mark.parametrize("days", [-400, 400])
async def test_a_certificate_out_of_its_dates_names_the_clock(tls, days):
    start = datetime.datetime.now() + datetime.timedelta(days)
    context = tls("127.0.0.1", not_before=start, not_after=start + datetime.timedelta(9))
    with Answering(Response(200), context) as server, pytest.raises(Unavailable, match="clock"):
        await read(server.url)
