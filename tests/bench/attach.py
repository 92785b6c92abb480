"""An attached folder beside Syncthing and Unison.

    python -m tests.bench.attach [--notes 2000] [--rtt 20] [--rounds 3] [--python PYTHON]
    python -m tests.bench.attach --vault PATH

In each round, each tool starts afresh with the notes at one end of a delayed link and an empty
folder at the other. Everything stays on the loopback interface. With `--vault`, single passes are
measured on the Markdown files below that path.
"""

import argparse
import compileall
import contextlib
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import zlib
from functools import partial
from pathlib import Path

from brainfs.daemon.client import Client
from brainfs.daemon.messages.status import GetStatus
from tests.bench.notes import NEEDLE, make_notes, real_notes, write_notes
from tests.support.mounts import clean_env
from tests.support.relay import Relay
from tests.support.servers import BRAINFS, ROOT, OwnServer, free_port, is_listening, wait_for

FIRST, NEW = "From the command until all notes are here (s)", "500 new notes (s)"
SAVE, NOTHING = "From a save until the other folder shows it (ms)", "A run with nothing to do (s)"
IDLE, MEMORY = "Idle (% of a core)", "Peak memory (MB)"
UP, DOWN = "The first pass, upwards (s)", "The first pass, downwards (s)"
_LIBRARIES = "import click, httpx, msgspec, trio"
_SYNCTHING = """<configuration version="51">
  <folder id="notes" path="{path}" type="sendreceive" rescanIntervalS="3600"
          fsWatcherEnabled="true" fsWatcherDelayS="0.01">
    <device id="{me}"/><device id="{peer}"/>
    <pullerDelayS>0.01</pullerDelayS><disableFsync>true</disableFsync>
    <caseSensitiveFS>true</caseSensitiveFS><scanProgressIntervalS>-1</scanProgressIntervalS>
    <copiers>8</copiers><maxConcurrentWrites>16</maxConcurrentWrites>
    <pullerMaxPendingKiB>262144</pullerMaxPendingKiB>
  </folder>
  <device id="{me}"><address>dynamic</address></device>
  <device id="{peer}" compression="never"><address>{address}</address></device>
  <gui enabled="false"><address>127.0.0.1:0</address></gui>
  <options>
    <listenAddress>tcp://127.0.0.1:{port}</listenAddress>
    <globalAnnounceEnabled>false</globalAnnounceEnabled>
    <localAnnounceEnabled>false</localAnnounceEnabled>
    <announceLANAddresses>false</announceLANAddresses>
    <relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled>
    <stunKeepaliveStartS>0</stunKeepaliveStartS><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
    <urAccepted>-1</urAccepted><crashReportingEnabled>false</crashReportingEnabled>
    <startBrowser>false</startBrowser><setLowPriority>false</setLowPriority>
  </options>
</configuration>
"""


def timed(*steps):
    began = time.monotonic()
    for step in steps:
        step()
    return time.monotonic() - began


def run(*command, env=None):
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def arrival(folder, notes):
    """A wait that costs little: it looks for one missing note at a time."""
    missing = list(notes)

    def is_whole():
        while missing and os.path.exists(f"{folder}/{missing[-1]}"):
            missing.pop()
        return not missing

    return lambda: wait_for(is_whole, 300, 0.005)


def check(folder, notes):
    assert all((folder / path).read_bytes() == text for path, text in notes.items())


def new_notes():
    return {f"new-{path}": text for path, text in make_notes(500).items()}


def _size(file):
    try:
        return os.path.getsize(file)
    except FileNotFoundError:  # Syncthing removes the old file first.
        return 0


def both_running(source, target):
    """The figures of two folders that are kept in step all the time."""
    notes, delays = new_notes(), []
    time.sleep(1.5)
    figures = {NEW: timed(lambda: write_notes(source, notes), arrival(target, notes))}
    check(target, notes)
    time.sleep(1.5)
    for path, text in list(notes.items())[:9]:

        def save(path=path, text=text):
            (source / path).write_bytes(b"edited\n" + text)
            wait_for(lambda: _size(target / path) > len(text), 30, 0.002)

        delays.append(1000 * timed(save))
        time.sleep(0.3)
    return figures | {SAVE: statistics.median(delays)}


def cpu_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def brainfs(top, notes, options, stack, alone=False):
    server = stack.enter_context(OwnServer(top / "server"))
    server.stop()
    write_notes(server.root / "brains" / "b", notes)
    server.start()
    run(*options.brainfs, "attach", "b", top / "warm", "--url", server.url, "--once", env=_env(top))
    relay = stack.enter_context(Relay(server.url, options.rtt / 1000))

    def attach(name, *more):
        run(*options.brainfs, "attach", "b", top / name, "--url", relay.url, *more, env=_env(top))

    def detach(name):
        subprocess.run([*options.brainfs, "detach", top / name], capture_output=True)

    for name in ("target", "warm"):
        stack.callback(detach, name)
    os.sync()
    figures = {FIRST: timed(lambda: attach("target"))}
    check(top / "target", notes)
    with Client(str(top / "target")) as client:
        pid = client.ask(GetStatus(), wait=10).pid
    if not alone:
        attach("warm")
        figures |= both_running(top / "warm", top / "target")
    if options.idle:
        # Idle is when the notes are in the index and in history.
        run(*options.brainfs, "search", NEEDLE, top / "target")
        run(*options.brainfs, "log", "-n", "1", top / "target")
        time.sleep(3)
        now = cpu_seconds(pid)
        time.sleep(options.idle)
        figures[IDLE] = 100 * (cpu_seconds(pid) - now) / options.idle
    peak = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
    detach("target")
    nothing = statistics.median(timed(lambda: attach("target", "--once")) for _ in range(3))
    start = timed(lambda: run(options.brainfs[0], "-c", _LIBRARIES))
    floor = "Starting Python with click, httpx, msgspec and trio (s)"
    return figures | {NOTHING: nothing, floor: start, MEMORY: int(peak) * 1024 / 1e6}


def _env(top):
    return clean_env(XDG_STATE_HOME=top / "state")


def background(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.STDOUT, **options))
    stack.callback(process.terminate)


def syncthing(top, notes, options, stack):
    write_notes(top / "source", notes)
    ports, ids = {"source": free_port(), "target": free_port()}, {}
    relay = stack.enter_context(Relay(f"http://127.0.0.1:{ports['source']}", options.rtt / 1000))
    for name in ports:
        (top / name / ".stfolder").mkdir(parents=True)
        run("syncthing", "generate", "--no-port-probing", "--home", top / f"{name}-home")
        ids[name] = run("syncthing", "device-id", "--home", top / f"{name}-home").strip()

    def start(name, peer, address):
        fields = {"me": ids[name], "peer": ids[peer], "port": ports[name], "address": address}
        home = top / f"{name}-home"
        (home / "config.xml").write_text(_SYNCTHING.format(path=top / name, **fields))
        flags = "--no-browser", "--no-restart", "--no-upgrade", "--no-port-probing"
        log = stack.enter_context((top / f"{name}.log").open("w"))
        background(stack, "syncthing", "serve", "--home", home, *flags, stdout=log)

    start("source", "target", "dynamic")
    wait_for(lambda: "Completed initial scan" in (top / "source.log").read_text(), 120)
    os.sync()
    address = f"tcp://127.0.0.1:{relay.port}"
    first = timed(lambda: start("target", "source", address), arrival(top / "target", notes))
    check(top / "target", notes)
    return {FIRST: first} | both_running(top / "source", top / "target")


def unison_server(top, options, stack):
    """Returns what makes one pass between a folder here and one at the far end."""
    port, env = free_port(), {"PATH": os.environ["PATH"], "HOME": str(top)}
    listening = "-socket", str(port), "-listen", "127.0.0.1"
    background(stack, "unison", *listening, env=env, stdout=subprocess.DEVNULL)
    wait_for(lambda: is_listening(port))
    relay = stack.enter_context(Relay(f"http://127.0.0.1:{port}", options.rtt / 1000))
    flags = "-batch", "-silent", "-log=false", "-fastcheck=true", "-maxthreads=500"
    far = f"socket://127.0.0.1:{relay.port}/{top}"
    return lambda here, there: run("unison", top / here, f"{far}/{there}", *flags, env=env)


def unison(top, notes, options, stack):
    write_notes(top / "source", notes)
    (top / "target").mkdir()
    once = partial(unison_server(top, options, stack), "target", "source")
    os.sync()
    figures = {FIRST: timed(once)}
    check(top / "target", notes)
    figures[NEW] = timed(lambda: write_notes(top / "source", new_notes()), once)
    return figures | {NOTHING: statistics.median(timed(once) for _ in range(3))}


def passes(top, notes, once, far):
    """One folder sends the notes to `far`, and another fetches them."""
    write_notes(top / "up", notes)
    (top / "down").mkdir()
    figures = {}
    for row, name, arrived in ((UP, "up", far), (DOWN, "down", top / "down")):
        time.sleep(3)  # A server may have work left over.
        os.sync()
        figures[row] = timed(partial(once, name))
        check(arrived, notes)
    return figures | {NOTHING: statistics.median(timed(partial(once, "down")) for _ in range(3))}


def brainfs_passes(top, notes, options, stack, more=()):
    server = stack.enter_context(OwnServer(top / "server"))
    server.new_brain("b")
    relay = stack.enter_context(Relay(server.url, options.rtt / 1000))
    used = []

    def once(name):
        here, there = sum(os.times()[2:4]), cpu_seconds(server.process.pid)
        attach = "attach", "b", top / name, "--url", relay.url, "--once", *more
        run(*options.brainfs, *attach, env=_env(top))
        used.append((sum(os.times()[2:4]) - here, cpu_seconds(server.process.pid) - there))

    figures = passes(top, notes, once, server.root / "brains" / "b")
    for way, (here, there) in zip(("upwards", "downwards"), used, strict=False):
        figures[f"CPU of the command, {way} (s)"] = here
        figures[f"CPU of the server, {way} (s)"] = there
    return figures


def unison_passes(top, notes, options, stack):
    (top / "far").mkdir()
    once = unison_server(top, options, stack)
    return passes(top, notes, lambda name: once(name, "far"), top / "far")


def floor_passes(top, notes, options, stack):
    """Python starts with the libraries, and does to the notes only what brainfs cannot leave out.

    It writes them, and the copy that merges start from, and compresses them as history does.
    """
    start = statistics.median(
        timed(lambda: run(options.brainfs[0], "-c", _LIBRARIES)) for _ in range(3)
    )
    os.sync()
    copies = (partial(write_notes, top / name, notes) for name in ("down", "state"))
    writing = timed(*copies, lambda: [zlib.compress(text, 3) for text in notes.values()], os.sync)
    return {UP: start + writing, DOWN: start + writing, NOTHING: start}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--notes", type=int, default=2000)
    parser.add_argument("--rtt", type=float, default=20, help="in milliseconds")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--idle", type=float, default=10, help="seconds, in the first round")
    parser.add_argument("--only", nargs="+", metavar="COLUMN", help="measure only these")
    parser.add_argument("--python", help="that of an installed brainfs, in place of the checkout")
    parser.add_argument("--vault", type=Path, help="measure single passes on these real notes")
    options = parser.parse_args()
    options.brainfs = [options.python, "-I", "-m", "brainfs"] if options.python else BRAINFS
    compileall.compile_dir(ROOT / "brainfs", quiet=1)  # As an installation does.
    if vault := options.vault and real_notes(options.vault):
        tools = {"brainfs": brainfs_passes, "unison": unison_passes, "floor": floor_passes}
        tools["no-history"] = partial(brainfs_passes, more=("-o", "history=0"))
    elif options.vault:
        parser.error(f"there are no Markdown files below {options.vault}")
    else:
        tools = {"brainfs": brainfs, "syncthing": syncthing, "unison": unison}
        tools["ten-times"] = partial(brainfs, alone=True)
    for name in ("syncthing", "unison"):
        if not shutil.which(name) and tools.pop(name, None):
            print(f"{name} was not measured: it is not on PATH.")
    samples = {name: {} for name in tools if name in (options.only or tools)}
    for number in range(options.rounds):
        for name in (name for name in samples if name != "ten-times" or not number):
            count = options.notes * (10 if name == "ten-times" else 1)
            notes = vault or make_notes(count, reuse=2000)
            with tempfile.TemporaryDirectory() as top, contextlib.ExitStack() as stack:
                figures = tools[name](Path(top), notes, options, stack)
            print(name, [round(value, 2) for value in figures.values()], file=sys.stderr)
            for row, value in figures.items():
                samples[name].setdefault(row, []).append(value)
        options.idle = 0
    print(f"| Median (range) | {' | '.join(samples)} |\n|{' --- |' * (len(samples) + 1)}")
    for row in dict.fromkeys(row for rows in samples.values() for row in rows):
        print(f"| {row} | {' | '.join(cell(rows.get(row, [])) for rows in samples.values())} |")


def cell(values):
    spread = f" ({min(values):.3g} to {max(values):.3g})" if len(values) > 1 else ""
    return f"{statistics.median(values):.3g}{spread}" if values else ""


if __name__ == "__main__":
    main()
