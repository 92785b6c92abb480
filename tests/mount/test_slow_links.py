"""Links that delay the event stream, trickle a listing, or are slow and then cut."""

import queue
import subprocess
import threading
import time

import pytest
import trio

from brainfs.stores.brain.events import StreamClock
from brainfs.stores.errors import Unavailable
from tests.mount.test_replica import ready
from tests.support import backends
from tests.support.proxy import Proxy
from tests.support.servers import wait_for
from tests.support.web import HANG_UP, Response


class Delaying(Proxy):
    """Holds each frame of the event stream back for `delay` seconds."""

    delay = 0

    def _relay(self, reply):
        frames, source = queue.Queue(), super()._relay(reply)

        def take():
            for frame in source:
                frames.put((time.monotonic() + self.delay, frame))
            frames.put(None)

        threading.Thread(target=take, daemon=True).start()
        for due, frame in iter(frames.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            yield frame


@pytest.mark.parametrize("how", ["later", "from the start", "from a server without times"])
def test_a_late_heartbeat_renews_nothing(own_server, mount_of, how):
    with Delaying(own_server.url) as proxy:
        if how == "from a server without times":
            proxy.inject("events", lambda r: r.headers.pop("brain-heartbeat") and proxy.forward(r))
        proxy.delay = 2.5 if how == "from the start" else 0
        backend = backends.on_server(own_server, proxy.url)
        backend.brain.put("d/f", b"one")
        mount = ready(mount_of(backend), 1)
        wait_for(lambda: mount.status()["events"])
        proxy.delay = 2.5
        time.sleep(0 if how == "from the start" else 2.6)  # Until heartbeats come again.
        assert (mount / "d/f").read_bytes() == b"one"
        backend.brain.put("d/f", b"two")
        time.sleep(1.1)
        assert (mount / "d/f").read_bytes() == b"two"


async def test_a_heartbeat_is_never_taken_for_younger_than_it_is(autojump_clock):
    clock = StreamClock()
    await trio.sleep(4.5)
    assert clock.age(0.5) == 4
    assert clock.age(100) == 0  # This machine has slept, and its clock with it.
    await trio.sleep(3)
    assert clock.age(101) == 2
    await trio.sleep(60)
    with pytest.raises(Unavailable, match="s late"):
        clock.age(161)


@pytest.mark.parametrize(("moves", "listings"), [(True, 1), (False, 2)])
def test_a_listing_is_begun_again_only_if_it_has_stopped(ts, mount_of, moves, listings):
    over = threading.Event()

    def trickle(request):
        reply = proxy.forward(request)

        def body():
            while not over.wait(0.1):
                yield b" " * moves
            yield reply.body

        return Response(200, body(), reply.headers)

    def of_all(request):
        return request.kind == "list" and request.query["recursive"] == "true"

    with Proxy(ts.url) as proxy:
        backend = backends.on_server(ts, proxy.url)
        backend.brain.put("f", b"")
        mount = mount_of(backend, "-o", "noprefetch")
        wait_for(lambda: mount.status()["events"])
        time.sleep(1.1)
        proxy.requests.clear()
        proxy.inject(of_all, trickle, times=1)
        with subprocess.Popen(["ls", mount.path], stdout=subprocess.PIPE) as first:
            try:
                wait_for(lambda: any(map(of_all, proxy.requests)))
                time.sleep(3.2)
                with subprocess.Popen(["ls", mount.path], stdout=subprocess.PIPE) as second:
                    time.sleep(0.5)
                    if not moves:
                        wait_for(lambda: sum(map(of_all, proxy.requests)) >= 2)
                    asked = sum(map(of_all, proxy.requests))
                    over.set()
                    assert second.stdout.read() == first.stdout.read() == b"f\n"
            finally:
                over.set()
        assert min(asked, 2) == listings


@pytest.mark.parametrize("folder", ["d", "d/e"])
def test_what_was_written_over_a_slow_link_can_be_read_offline(proxied, proxy, mount_of, folder):
    proxy.inject(lambda _: True, lambda request: time.sleep(0.2) or proxy.forward(request))
    mount = mount_of(proxied)
    mount.sh(f"mkdir -p {folder}; echo x | dd of={folder}/n.md conv=fsync")
    proxy.stop()
    for pause in (0, 1.1):
        time.sleep(pause)
        assert mount.sh(f"cat {folder}/n.md; find d -type f").stdout == f"x\n{folder}/n.md\n"


def test_offline_a_name_that_only_an_event_gave_is_not_called_missing(via, remote, proxy):
    mount = ready(via(**{"d/n.md": b"x"}), 1)
    proxy.inject("list", lambda _: HANG_UP)
    remote.put("e/m.md", b"")
    remote.put("d/m.md", b"")
    wait_for(lambda: not mount.status()["connected"] or mount.status()["last_error"])
    proxy.stop()
    assert (mount / "d/n.md").read_bytes() == b"x"
    with pytest.raises(OSError, match="Input/output error"):
        (mount / "e/m.md").stat()
