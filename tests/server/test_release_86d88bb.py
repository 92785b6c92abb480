"""What the code of release 86d88bb has stored opens whole."""

import secrets
import threading

import pytest

from tests.server.test_extensions import F, asking
from tests.server.test_last_release import old_server
from tests.support.servers import OwnServer

SHOWN = "readlink shared unshared; stat -c '%n %a' run later empty"


@pytest.mark.parametrize("place", ["disk", "garage"])
def test_a_key_that_its_server_has_taken_still_holds(tmp_path, release_86d88bb, cluster, place):
    cluster, name = cluster if place == "garage" else None, secrets.token_hex(5)

    def append(brain):
        headers = {"idempotency-key": "k"}
        asking(brain).http.post(
            "/documents/append", params=F, content=b"once", headers=headers
        ).raise_for_status()
        return brain.files()

    with old_server(tmp_path, release_86d88bb, cluster) as old:
        assert append(old.new_brain(name)) == {"f": b"once"}
    with OwnServer(tmp_path, cluster=cluster) as new:
        assert append(new.brain(name)) == {"f": b"once"}


def test_what_its_mount_left_unsent_or_shared_reaches_another_mount(
    proxied, mount_of, release_86d88bb, proxy
):
    brain, arrived, killed = proxied.brain, threading.Event(), threading.Event()
    for path in ("log", "gone", "from", "edit"):
        brain.put(path, b"1\n2\n3\n")
    mount = mount_of(proxied, start=False)
    current, mount.env = mount.env, mount.env | release_86d88bb
    mount.start().sh("cat *; ln -s log shared; echo >run; chmod +x run; mkdir empty")
    assert mount.run("sync").returncode == 0

    def lose_reply(request):
        reply = proxy.lose_reply(request)
        arrived.set()
        killed.wait(60)
        return reply

    proxy.inject("commit", lose_reply, times=1)
    mount.sh("echo in-flight >>log")
    assert arrived.wait(30)
    mount.sh("echo 4 >>log; rm gone; mv from to; sed -i s/1/A/ edit")
    mount.sh("ln -s edit unshared; echo >later; chmod +x later")
    mount.kill()
    killed.set()
    brain.put("edit", b"1\n2\nC\n")
    mount.env = current
    mount.start().sync()
    assert brain.files() == {
        "edit": b"A\n2\nC\n",
        "log": b"1\n2\n3\nin-flight\n4\n",
        "to": b"1\n2\n3\n",
        "run": b"\n",
        "later": b"\n",
    }
    for one in (mount, mount_of(proxied)):
        assert one.sh(SHOWN).stdout == "log\nedit\nrun 755\nlater 755\nempty 755\n"
