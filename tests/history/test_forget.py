"""`forget` leaves nothing of a path's past in the state folder."""

import secrets

import pytest

from tests.conftest import BACKENDS
from tests.support.history import files_holding, log, past, run, seen, story
from tests.support.mounts import tree
from tests.support.servers import wait_for


def secret():
    return b"hunter" + secrets.token_hex(8).encode()


@pytest.mark.parametrize(
    "backend", [b for b in BACKENDS if b in ("memory-serve", "local", "go")], indirect=True
)
def test_no_byte_of_the_past_remains(backend, mount_of):
    brain, hidden = backend.brain, [secret() for _ in range(5)]
    brain.put("first-name.md", b"title\n" + hidden[0] + b"\n")
    brain.put("other.md", b"other 1\n")
    mount = mount_of(backend)
    seen(mount, brain.files())
    run(mount, "search", "title")
    mount.sh(f"echo {hidden[1].decode()} >>first-name.md; echo other 2 >other.md; sync .")
    mount.sh("mv first-name.md keys.md; sync .")
    mount.sh(f"mkdir vault; echo {hidden[2].decode()} >vault/very-private; sync .")
    brain.put("keys.md", b"title\n" + hidden[3] * 5000)
    then = seen(mount, brain.files())
    mount.sh(
        f"echo {hidden[4].decode()} >keys.md; sync .; echo title >keys.md; rm -r vault; sync ."
    )
    for needle in hidden:
        assert files_holding(mount.state, needle)
    assert run(mount, "forget", "keys.md").stdout == b"forgot 5 versions of keys.md\n"
    run(mount, "forget", "vault")
    assert files_holding(mount.state, *hidden, b"very-private", b"first-name") == set()
    assert tree(past(mount, then)) == {"other.md": b"other 2\n"}
    assert story(mount) == ["edit here"]
    mount.sh("echo later >keys.md")
    run(mount, "restore", "keys.md")
    assert (mount / "keys.md").read_bytes() == b"title\n"
    mount.remount()
    assert files_holding(mount.state, *hidden) == set()


def test_the_end_of_a_log_goes_though_another_file_has_its_start(local, mount_of):
    mount, hidden = mount_of(local), secret()
    mount.sh("echo start >log; cp log twin; sync .")
    mount.sh(f"echo {hidden.decode()} >>log; sync .; rm log; sync .")
    assert b"twin has or had the same content" in run(mount, "forget", "log").stderr
    assert files_holding(mount.state, hidden) == set()
    assert tree(past(mount, "0s")) == {"twin": b"start\n"}


def test_forget_says_when_something_remains(proxied, proxy, mount_of):
    hidden = secret()
    proxied.brain.put("n", hidden)
    mount = mount_of(proxied)
    seen(mount, {"n": hidden})
    with (mount / "n").open("rb"):
        mount.sh("rm n; sync .")
        assert b"still has an earlier version open" in run(mount, "forget", "n", code=1).stderr
    mount.sh(f"echo {hidden.decode()} >n; sync .")
    proxy.stop()
    wait_for(lambda: not mount.status()["connected"])
    mount.sh("echo clean >n")
    assert b"has an unsent change" in run(mount, "forget", "n", code=1).stderr
    proxy.start()
    mount.sync()
    run(mount, "forget", "n")
    assert files_holding(mount.state, hidden) == set() and log(mount) == []


def test_damaged_journals_and_unused_histories_are_searched_too(proxied, proxy, mount_of):
    cached, unsent = secret(), secret()
    proxied.brain.put("n", cached)
    mount = mount_of(proxied)
    mount.expected_warnings.append("the journal is damaged")
    seen(mount, {"n": cached})
    proxy.stop()
    mount.sh(f"echo {unsent.decode()} >n; echo precious >other")
    mount.kill()
    with (mount.state / "journal.db").open("r+b") as file:
        file.write(b"junk")
    proxied.brain.put("n", b"clean")
    proxy.start()
    mount.arguments += ["-o", "history=0"]
    assert tree(mount.start().path) == {"n": b"clean"}
    assert b"look through it and delete it" in run(mount, "forget", "n").stderr
    assert files_holding(mount.state, cached, unsent) == set()
    assert any(name.startswith("damaged-") for name in files_holding(mount.state, b"precious"))
