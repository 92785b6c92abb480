"""`brainfs serve` with and without history and proposals, beside `memory serve`, and under load.

    python -m tests.bench.serve [--rounds 5] [--seconds 10] [--only recording|proposals]

Both servers get the same files and the same requests, in turns, so that other work on the
machine weighs on both. The client uses bare sockets, or it would be the slowest part.
"""

import argparse
import asyncio
import collections
import contextlib
import json
import resource
import statistics
import tempfile
import time
from pathlib import Path

import httpx
import trio

from brainfs.server.annex import FRESH_FOR
from brainfs.stores.brain import BrainCatalog
from tests.bench.notes import make_notes, write_notes
from tests.support.own_server import TunedServer, head
from tests.support.servers import Server
from tests.support.tokens import TokenServer, write_op

ROOT = "/v1/brains/b"
CAP = 400 * 10**6
AFTER_A_PAUSE = "One read after a pause"


async def read_chunk(reader):
    return (await reader.readexactly(int(await reader.readline(), 16) + 2))[:-2]


@contextlib.asynccontextmanager
async def connection(server):
    reader, writer = await asyncio.open_connection("127.0.0.1", server.port)

    async def exchange(request):
        writer.write(request)
        top = (await reader.readuntil(b"\r\n\r\n")).lower()
        length = top.partition(b"content-length:")[2].partition(b"\r")[0]
        body = await reader.readexactly(int(length or 0))
        if b"chunked" in top and b"event-stream" not in top:
            while chunk := await read_chunk(reader):
                body += chunk
        return int(top.split()[1]), body

    try:
        yield exchange, reader
    finally:
        writer.close()


def cpu_seconds(server):
    """By the clock that `clock_getcpuclockid` gives on Linux, since /proc counts only ticks."""
    return time.clock_gettime(~server.process.pid << 3 | 2)


async def read_all(server, notes, connections):
    """Seconds for one plain read of every note, and the server's CPU seconds."""
    todo = iter(notes.items())

    async def work():
        async with connection(server) as (exchange, _):
            for path, text in todo:
                reply = await exchange(head("GET", f"{ROOT}/documents/read?path={path}"))
                assert reply == (200, text)

    began, cpu = time.perf_counter(), cpu_seconds(server)
    await asyncio.gather(*(work() for _ in range(connections)))
    return time.perf_counter() - began, cpu_seconds(server) - cpu


async def read_in_bulk(server, notes):
    store = BrainCatalog(server.url).open("b")
    await store.check()
    began = time.perf_counter()
    entries = await store.walk("")
    listed = time.perf_counter()
    assert await store.read_many(entries) == notes
    return listed - began, time.perf_counter() - listed


async def crowd(server, seconds, streams=500, writers=50):
    statuses, heard, health = collections.Counter(), [0] * streams, []
    attached = asyncio.Barrier(streams + 1)

    async def listen(number):
        # Half ask for what a mount asks for, and half for what an SDK does.
        asking = ["Brain-Extensions: replay, heartbeat"] * (number % 2)
        async with connection(server) as (exchange, reader):
            status, _ = await exchange(head("GET", f"{ROOT}/events", *asking))
            assert status == 200
            assert b"event: ready" in await read_chunk(reader)
            await attached.wait()
            while chunk := await read_chunk(reader):
                heard[number] += chunk.count(b"event: change")

    async def write(number):
        request = head("PUT", f"{ROOT}/documents?path=w/{number}", "Content-Length: 4000")
        async with connection(server) as (exchange, _):
            while time.monotonic() < end:
                statuses[(await exchange(request + bytes(4000)))[0]] += 1

    async def probe():
        while time.monotonic() < end:
            began = time.perf_counter()
            async with connection(server) as (exchange, _):
                assert (await exchange(head("GET", "/healthz")))[0] == 200
            health.append(time.perf_counter() - began)
            await asyncio.sleep(0.1)

    async with asyncio.TaskGroup() as group:
        listeners = []
        for number in range(streams):
            listeners.append(group.create_task(listen(number)))
        await attached.wait()
        await asyncio.sleep(0.5)
        cpu = cpu_seconds(server)
        await asyncio.sleep(3)
        idle = (cpu_seconds(server) - cpu) / 3
        end = time.monotonic() + seconds
        await asyncio.gather(probe(), *map(write, range(writers)))
        while min(heard) < statuses[204] and time.monotonic() < end + 20:
            await asyncio.sleep(0.1)
        for listener in listeners:
            listener.cancel()
    status = dict(
        line.split(":")
        for line in Path(f"/proc/{server.process.pid}/status").read_text().splitlines()
    )
    print(f"{streams} streams and {writers} writers for {seconds:g} s, under {CAP // 10**6} MB:")
    print(f"  replies {dict(statuses)}; each stream heard {min(heard)} to {max(heard)} changes")
    print(f"  peak resident {status['VmHWM'].strip()}, address space {status['VmPeak'].strip()}")
    print(f"  slowest /healthz {max(health) * 1000:.0f} ms; {idle:.0%} of a core without writers")


def writing(notes):
    """For each way to write, the paths and contents of its requests, one list for each."""
    items = list(notes.items())
    return {
        "New notes, one PUT each": ("PUT", [[item] for item in items[:100]]),
        "The same notes edited": ("PUT", [[(p, text + b"!")] for p, text in items[:100]]),
        "Appends to one log": ("append", [[("log.md", b"line %d\n" % n)] for n in range(100)]),
        "Batches of 100 new notes": ("batch", [items[n : n + 100] for n in range(100, 1100, 100)]),
    }


def as_request(brain, kind, files):
    root, ((path, body), *_) = f"/v1/brains/{brain}/documents", files
    method, target = ("PUT", root) if kind == "PUT" else ("POST", f"{root}/{kind}")
    if kind == "batch":
        target = f"{root}/batch-ops"
        body = json.dumps({"ops": [write_op(*file) for file in files]}).encode()
    return head(method, f"{target}?path={path}", f"Content-Length: {len(body)}") + body


async def write_all(server, brain, kind, requests):
    """Seconds until the last reply and until history has it all, and the server's CPU seconds."""
    prepared = [as_request(brain, kind, files) for files in requests]
    settle = head("GET", f"/v1/brains/{brain}/history?after={10**15}", "Brain-Extensions: history")
    async with connection(server) as (exchange, _):
        began, cpu = time.perf_counter(), cpu_seconds(server)
        for request in prepared:
            assert (await exchange(request))[0] in (200, 204)
        answered = time.perf_counter()
        assert (await exchange(settle))[0] == (404 if server.options else 200)
        return answered - began, time.perf_counter() - began, cpu_seconds(server) - cpu


def recording(folder, notes, rounds):
    """Two servers take turns, and in each round the other goes first."""
    runs = collections.defaultdict(lambda: ([], []))
    with TunedServer(folder / "off", "--history", "0") as off, TunedServer(folder / "on") as on:
        for number in range(rounds):
            for server in (off, on):
                server.new_brain(f"b{number}").put("first", b"")
            for name, (kind, requests) in writing(notes).items():
                for side, server in list(enumerate((off, on)))[:: -1 if number % 2 else 1]:
                    seconds = asyncio.run(write_all(server, f"b{number}", kind, requests))
                    runs[name][side].append([sum(map(len, requests)) / s for s in seconds])
    print("| Files a second | `--history 0` | Recording | Cost | Until history has them | CPU |")
    print("| --- " * 6 + "|")
    for name, sides in runs.items():
        plain, recorded = (statistics.median(run[0] for run in side) for side in sides)
        pairs = list(zip(*sides, strict=True))
        costs = [statistics.median(1 - on[n] / off[0] for off, on in pairs) for n in (0, 1)]
        cpu = statistics.median(off[2] / on[2] - 1 for off, on in pairs)
        rates, shares = f"{plain:,.0f} | {recorded:,.0f}", f"{costs[0]:.0%} | {costs[1]:.0%}"
        print(f"| {name} | {rates} | {shares} | {cpu:+.0%} |")


def everyday_requests(notes):
    """Each is a method, a target below `documents` and a body. The writes go below `new`."""
    folders = sorted({path.rpartition("/")[0] for path in notes})
    texts = list(notes.values())[:50]
    return {
        AFTER_A_PAUSE: [("GET", f"/read?path={min(notes)}", b"")],
        "Reads": [("GET", f"/read?path={path}", b"") for path in list(notes)[:1000]],
        "Listings of a folder": [("GET", f"?dir={folder}", b"") for folder in folders] * 5,
        "Listings of the root": [("GET", "?dir=", b"")] * 100,
        "New notes": [("PUT", f"?path=new/{n}.md", text) for n, text in enumerate(texts)],
        "Edits": [("PUT", f"?path=new/{n}.md", text + b"!") for n, text in enumerate(texts)],
        "Appends": [("POST", f"/append?path=new/{n}.md", b"more\n") for n in range(len(texts))],
    }


def batch_of(ops):
    return "POST", "/batch-ops", json.dumps({"ops": ops}).encode()


async def send_all(server, name, requests):
    """Seconds for these requests in turn with the token `name`, and the server's CPU seconds."""
    token = f"Authorization: Bearer {server.secrets[name]}"
    prepared = [
        head(method, f"{ROOT}/documents{target}", token, f"Content-Length: {len(body)}") + body
        for method, target, body in requests
    ]
    async with connection(server) as (exchange, _):
        began, cpu = time.perf_counter(), cpu_seconds(server)
        for request in prepared:
            reply = await exchange(request)
            assert reply[0] in (200, 204), reply
        return time.perf_counter() - began, cpu_seconds(server) - cpu


def proposals(folder, notes, rounds, waiting=1000):
    """One of two servers has proposals waiting, all by the token under review. They take turns."""
    work, tokens = everyday_requests(notes), {"ordinary": [], "reviewed": ["."]}
    removal = batch_of([{"type": "delete", "path": f"new/{n}.md"} for n in range(50)])
    runs = collections.defaultdict(lambda: ([], []))
    with TokenServer(folder / "none") as none, TokenServer(folder / "many") as many:
        for server in (none, many):
            brain = server.new_brain("b")
            write_notes(server.root / "brains" / "b", notes)
            for token, review in tokens.items():
                server.seen_by(token, brain, review=review)
        ops = [write_op(f"proposed/{path}", notes[path]) for path in list(notes)[:waiting]]
        asyncio.run(send_all(many, "reviewed", [batch_of(ops)]))
        for number in range(1 + rounds):
            for token in tokens:
                for name, requests in [*work.items(), (None, [removal])]:
                    for side, server in list(enumerate((none, many)))[:: -1 if number % 2 else 1]:
                        time.sleep(FRESH_FOR if name == AFTER_A_PAUSE else 0)
                        seconds = asyncio.run(send_all(server, token, requests))
                        if name and number:  # The first round warms up.
                            runs[token, name][side].append(seconds)
        for server, count in ((none, 0), (many, waiting)):
            owner = {"Authorization": f"Bearer {server.token}", "Brain-Extensions": "review"}
            reply = httpx.get(f"{server.url}{ROOT}/review/waiting", headers=owner, trust_env=False)
            assert reply.json()["count"] == count
    print(
        f"| Token | Requests | None waiting | {waiting:,} waiting | Slower by | Quartiles | CPU |"
    )
    print("| --- " * 7 + "|")
    for (token, name), sides in runs.items():
        each = (statistics.median(wall for wall, _ in side) / len(work[name]) for side in sides)
        ratios = [after[0] / before[0] - 1 for before, after in zip(*sides, strict=True)]
        low, middle, high = statistics.quantiles(ratios)
        before, after = (sum(cpu for _, cpu in side) for side in sides)
        cells = [token, name, *(f"{1000 * seconds:.2f} ms" for seconds in each)]
        cells += [f"{middle:+.0%}", f"{low:+.0%} to {high:+.0%}", f"{after / before - 1:+.0%}"]
        print(f"| {' | '.join(cells)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--only", choices=["recording", "proposals"])
    arguments = parser.parse_args()
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 4096), hard))
    notes = make_notes(2000)
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        for part in (recording, proposals):
            if arguments.only in (None, part.__name__):
                part(Path(folder), notes, arguments.rounds)
        if arguments.only:
            return
        ours = TunedServer(Path(folder) / "ours", limits=[f"--as={CAP}"])
        servers = {"brainfs serve": ours, "memory serve": Server(Path(folder) / "theirs")}
        for server in servers.values():
            stack.enter_context(server).new_brain("b")
            write_notes(server.root / "brains" / "b", notes)
            for _ in range(2):  # Warms the page cache, and node's compiler.
                asyncio.run(read_all(server, notes, 8))
        print(f"{len(notes)} plain reads, median of {arguments.rounds} turns each:")
        for connections in (1, 8, 32):
            runs = {name: [] for name in servers}
            for _ in range(arguments.rounds):
                for name, server in servers.items():
                    runs[name].append(asyncio.run(read_all(server, notes, connections)))
            for name, found in runs.items():
                wall, cpu = map(statistics.median, zip(*found, strict=True))
                print(f"  {connections:2} connections, {name}: {wall:.2f} s ({cpu:.2f} s of CPU)")
        bulk = [trio.run(read_in_bulk, ours, notes) for _ in range(arguments.rounds)]
        listing, reading = map(statistics.median, zip(*bulk, strict=True))
        print(f"The brain store lists them in {listing:.2f} s and reads them in {reading:.2f} s.")
        asyncio.run(crowd(ours, arguments.seconds))


if __name__ == "__main__":
    main()
