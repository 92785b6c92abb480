"""Changes that the server will not take, and servers that misbehave."""

import itertools
import os

import pytest

from tests.support.mounts import Mount, tree
from tests.support.proxy import Proxy
from tests.support.servers import wait_for
from tests.support.web import Response, as_json, problem

HTML = {"content-type": "text/html"}
JSON = {"content-type": "application/json"}


def refuse(proxy, status):
    def names_bad(request):
        return request.method != "GET" and (b'"bad' in request.body or request.kind == "put")

    proxy.inject(names_bad, lambda _: problem(status, "not\nthis one"))


@pytest.mark.parametrize("status", [400, 403, 413, 500])
def test_a_refused_change_is_kept_and_blocks_nothing(via, remote, proxy, status):
    mount = via()
    mount.expected_warnings.append("refused")
    refuse(proxy, status)
    mount.sh("for name in a bad c d; do echo $name > $name; done; ! sync bad; sync a c d")
    assert remote.paths() == ["a", "c", "d"]
    reason = f"the server answered {status}: not\\nthis one"
    assert mount.status()["refused"] == [{"path": "bad", "reason": reason}]
    assert f"bad: {reason}" in mount.run("status").stdout
    assert "'bad' was refused" in mount.run("sync").stderr
    assert (mount.remount() / "bad").read_text() == "bad\n"
    wait_for(lambda: mount.status()["refused"])
    assert mount.run("retry").returncode == 1
    proxy.heal()
    assert mount.run("retry").returncode == 0
    assert remote.get("bad") == b"bad\n"


def test_a_refused_change_can_be_exported_and_discarded(via, remote, proxy, tmp_path):
    mount = via(bad=b"theirs", source=b"moved")
    mount.expected_warnings.append("refused")
    refuse(proxy, 403)
    mount.sh("echo ours > bad; mv source bad2; ! sync .")
    assert remote.files() == {"bad": b"theirs", "source": b"moved"}
    assert mount.run("export", tmp_path / "out").returncode == 0
    assert tree(tmp_path / "out") == {"bad": b"ours\n", "bad2": b"moved"}
    assert "File exists" in mount.run("export", tmp_path / "out").stderr
    assert "no refused change" in mount.run("discard", "other").stderr
    assert mount.run("discard", "bad", mount / "bad2").returncode == 0
    assert mount.status()["pending"] == 0
    assert tree(mount.path) == remote.files()


def test_a_server_that_fails_every_write_for_a_while_is_drained_to_unasked(via, remote, proxy):
    mount = via()
    mount.expected_warnings.append("refused")
    proxy.inject("commit", lambda _: problem(500))
    mount.sh("echo 1 > a; echo 2 >> b")
    wait_for(lambda: len(mount.status()["refused"]) == 2)
    proxy.heal()
    wait_for(lambda: remote.files() == {"a": b"1\n", "b": b"2\n"})


def listing(path, **more):
    return as_json({"items": [{"path": path, "size": 1, "mtime": "2025-01-01T00:00:00Z", **more}]})


NONSENSE = {
    "malformed": ("list", lambda: Response(200, b'{"items": [', JSON)),
    "not a listing": ("list", lambda: as_json({})),
    "deeply nested": ("list", lambda: Response(200, b'{"x":' + b"[" * 10**6, JSON)),
    "oversized": ("list", lambda: Response(200, itertools.repeat(b" " * 10**6), JSON)),
    "dot dot": ("list", lambda: listing("../../escaped")),
    "absolute": ("list", lambda: listing("/etc/escaped")),
    "negative size": ("list", lambda: listing("f", size=-1)),
    "proxy listing": ("list", lambda: Response(200, b"<html>log in</html>", HTML)),
    "proxy page": ("read", lambda: Response(200, b"<html>", HTML)),
    "proxy 404": ("read", lambda: Response(404, b"<html>", HTML)),
    "cut body": ("read", lambda: Response(200, iter([b"ri"]), {"content-length": 6})),
    "cut without a length": ("read", lambda: Response(200, iter([b"ri"]))),
    "compressed": ("read", lambda: Response(200, b"bombed", {"content-encoding": "gzip"})),
}


@pytest.mark.parametrize("name", NONSENSE)
def test_nonsense_is_an_error_and_poisons_nothing(via, proxy, name):
    kind, reply = NONSENSE[name]
    mount = via("-o", "noprefetch", f=b"right\n")
    proxy.inject(kind, lambda _: reply())
    failed = mount.sh("sleep 1.1; cat f", check=False)
    assert (failed.stdout, "Input/output error" in failed.stderr) == ("", True)
    proxy.heal()
    assert tree(mount.path) == {"f": b"right\n"}


def test_a_page_in_place_of_a_commits_reply_is_not_success(via, remote, proxy):
    mount = via()
    proxy.inject("commit", lambda _: Response(200, b"<html>", HTML), times=1)
    mount.sh("echo x >> f; sync f")
    assert remote.files() == {"f": b"x\n"}


@pytest.mark.parametrize(
    "frames",
    [
        itertools.repeat(b"data: " + b"x" * 10**5),
        [b'event: change\ndata: {"kind":"created","path":"../x"}\n\n'],
    ],
    ids=["endless", "dot dot"],
)
def test_a_bad_event_stream_is_dropped_and_joined_again(via, remote, proxy, frames):
    bad = Response(200, iter(frames), {"content-type": "text/event-stream"})
    proxy.inject("events", lambda _: bad, times=1)
    mount = via("-o", "cache_ttl=3600")
    wait_for(lambda: proxy.count("events") == 2 and mount.status()["events"])
    assert os.listdir(mount.path) == []
    remote.put("f", b"x")
    wait_for((mount / "f").exists)


def test_the_token_follows_no_redirect_and_is_never_repeated(proxied, mount_of, proxy, server):
    proxied.brain.put("f", b"x")
    proxied.brain.put("g", b"x")
    proxied.env["JB_TOKEN"] = "hush-hush"
    mount = mount_of(proxied, "-o", "noprefetch", kind=Mount)
    with Proxy(server.url) as elsewhere:
        away = Response(307, b"", {"location": elsewhere.url + "/v1/brains"})
        proxy.inject(lambda r: r.query.get("path") == "f", lambda _: away)
        proxy.inject("read", lambda request: problem(500, request.headers["authorization"]))
        mount.sh("! cat f; ! cat g")
        assert elsewhere.requests == []
    assert "Bearer ***" in mount.status()["last_error"]
    assert "hush" not in mount.log()
    with open(f"/proc/{mount.pid}/cmdline") as arguments:
        assert "hush" not in arguments.read()
