"""A TCP relay, in a process of its own, that adds a round-trip time and counts HTTP requests.

Each direction is delayed by half, and a new connection by one more round trip for its handshake.
"""

import asyncio
import contextlib
import multiprocessing
import re
import time

from tests.support.servers import free_port, is_listening, wait_for

_REQUEST = re.compile(rb"[A-Z]{3,9} /\S* HTTP/1\.1\r\n")


class Relay:
    def __init__(self, upstream, rtt):
        """`upstream` is a loopback URL."""
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        context = multiprocessing.get_context("spawn")
        self._count = context.Value("q", 0, lock=False)
        self._process = context.Process(
            target=_main, args=(self.port, upstream, rtt, self._count), daemon=True
        )

    @property
    def requests(self):
        return self._count.value

    def __enter__(self):
        self._process.start()
        wait_for(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()


def _main(port, upstream, rtt, count):
    async def pump(reader, writer, not_before, counted):
        pending = asyncio.Queue(256)

        async def deliver():
            with contextlib.suppress(OSError), contextlib.closing(writer):
                while (item := await pending.get())[1]:
                    if (wait := item[0] - time.monotonic()) > 0:
                        await asyncio.sleep(wait)
                    writer.write(item[1])
                    await writer.drain()

        delivering = asyncio.create_task(deliver())
        with contextlib.suppress(OSError):
            while data := await reader.read(1 << 18):
                if counted and _REQUEST.match(data):  # Several GETs can come at once.
                    count.value += 1 + data.count(b"\r\n\r\nGET /")
                await pending.put((max(time.monotonic(), not_before) + rtt / 2, data))
        await pending.put((0, b""))
        await delivering

    async def serve(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            await join(reader, writer)

    async def join(reader, writer):
        connected = time.monotonic() + rtt
        far = await asyncio.open_connection("127.0.0.1", int(upstream.rpartition(":")[2]))
        await asyncio.gather(pump(reader, far[1], connected, True), pump(far[0], writer, 0, False))

    async def run():
        server = await asyncio.start_server(serve, "127.0.0.1", port, backlog=1024)
        await server.serve_forever()

    asyncio.run(run())
