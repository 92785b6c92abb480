"""Real brain servers as child processes on loopback, and a plain client to check them with."""

import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.parse import quote

import httpx

ROOT = Path(__file__).resolve().parents[2]
NODE_TOOLS = ROOT / ".tools" / "node"
MEMORY = NODE_TOOLS / "node_modules" / "@jeffs-brain" / "memory"
BRAINFS = [sys.executable, "-m", "brainfs"]


def is_hidden(path):
    """What is no document: scratch files, what mounts share, and a server's own index."""
    return any(name.startswith((".brain-", ".search.db", "_brainfs.")) for name in path.split("/"))


def free_port():
    """A port below the kernel's ephemeral range, so that it is still free after a restart."""
    while True:
        port = 10_000 + secrets.randbelow(22_000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_for(condition, timeout=20, interval=0.02):
    """Poll until `condition` returns something true, and return that."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout} s: {condition}"
        time.sleep(interval)
    return result


class Server:
    """`memory serve` from npm, keeping its brains under `root`."""

    kind = "ts"

    def __init__(self, root, token=None):
        self.root = Path(root)
        self.root.mkdir(parents=True, exist_ok=True)
        self.token = token
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = {"PATH": os.environ["PATH"], "HOME": str(self.root), "PYTHONPATH": str(ROOT)}
        # Otherwise each server that looks for credentials would spend seconds compiling the rules.
        self.env["KF_RULE_CACHE_DIR"] = str(ROOT / ".tools" / "credential-rules")
        self.process = None

    def command(self):
        assert MEMORY.exists(), "the brain server is not installed: run packaging/test.sh"
        # Without the flag, it ends when a client is killed between a request's head and its body.
        node = [shutil.which("node"), "--unhandled-rejections=warn"]
        return [*node, MEMORY / "dist" / "cli.js", "serve", "--root", self.root]

    def start(self):
        env = self.env | ({"JB_AUTH_TOKEN": self.token} if self.token else {})
        with (self.root / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                [*self.command(), "--addr", f"127.0.0.1:{self.port}"],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        wait_for(self._listening, timeout=60)
        return self

    def _listening(self):
        assert self.process.poll() is None, (self.root / "server.log").read_text()
        return is_listening(self.port)

    def stop(self):
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()

    def new_brain(self, name=None):
        return self.brain(name or f"b{secrets.token_hex(5)}").create()

    def scratch_files(self, brain):
        """What brainfs has left on the server's disk that is no document."""
        folder = self.root / "brains" / brain.name
        paths = (str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())
        scratch = (".brain-tmp-", ".brain-staging-aside", "_brainfs.aside/")
        hidden = (path for path in paths if path.startswith(scratch))
        # One is the lock by which mounts take turns, which stays. The others are a server's own,
        # from a write in which it was killed.
        return [
            path
            for path in hidden
            if not re.search(r"(turn-(free|held)-[\w-]+|\.brain-tmp-[0-9a-f]{16}|\.tmp)$", path)
        ]

    def brain(self, name):
        return Brain(self.url, name, self.token)


class OwnServer(Server):
    """`brainfs serve`."""

    kind = "serve"

    def __init__(self, root, token=None, cluster=None):
        super().__init__(root, token)
        self.cluster = cluster
        self.env |= cluster.env if cluster else {}

    def command(self):
        if self.cluster:
            return [*BRAINFS, "serve", "--store", "k2v://brains", "--url", self.cluster.url]
        return [*BRAINFS, "serve", "--root", self.root]


class PlainServer(OwnServer):
    """`brainfs serve` without its extensions."""

    kind = "serve-plain"

    def command(self):
        return [*super().command(), "--no-extensions"]


class PyServer(Server):
    """The Python SDK's `memory serve`, if it is on PATH as `memory-py`."""

    kind = "py"

    def command(self):
        self.env["JB_LLM_PROVIDER"] = "fake"
        return [shutil.which(f"memory-{self.kind}"), "serve", "--root", self.root]


class GoServer(PyServer):
    """The Go SDK's, as `memory-go`."""

    kind = "go"


SERVERS = {kind.kind: kind for kind in (Server, OwnServer, PlainServer, PyServer, GoServer)}
KINDS = ["ts", "serve", *(kind for kind in ("py", "go") if shutil.which(f"memory-{kind}"))]


class Brain:
    """One brain, seen through the server's API and none of brainfs's code."""

    def __init__(self, url, name, token=None):
        self.url = url
        self.name = name
        self.token = token
        self.http = httpx.Client(
            base_url=f"{url}/v1/brains/{quote(name, safe='')}",
            headers={"authorization": f"Bearer {token}"} if token else {},
            limits=httpx.Limits(keepalive_expiry=1),
            timeout=60,
            trust_env=False,
            verify=False,
        )

    def create(self):
        self.http.post(f"{self.url}/v1/brains", json={"brainId": self.name}).raise_for_status()
        return self

    def _send(self, method, route, path, data):
        self.http.request(
            method,
            route,
            params={"path": path},
            content=data,
            headers={"content-type": "application/octet-stream"},
        ).raise_for_status()

    def put(self, path, data):
        self._send("PUT", "/documents", path, data)

    def append(self, path, data):
        self._send("POST", "/documents/append", path, data)

    def delete(self, path):
        self.http.delete("/documents", params={"path": path}).raise_for_status()

    def rename(self, source, target):
        self.http.post("/documents/rename", json={"from": source, "to": target}).raise_for_status()

    def get(self, path):
        """A file's content, or None."""
        reply = self.http.get("/documents/read", params={"path": path})
        return None if reply.status_code == 404 else reply.raise_for_status().content

    def paths(self, folder=""):
        query = {"dir": folder, "recursive": "true", "include_generated": "true"}
        for _ in range(10):  # A listing fails when a file vanishes under it.
            if (reply := self.http.get("/documents", params=query)).status_code not in (400, 500):
                break
        items = reply.raise_for_status().json()["items"] or []
        paths = (item["path"] for item in items if not item["is_dir"])
        return sorted(path for path in paths if not is_hidden(path))

    def files(self, folder=""):
        return {path: self.get(path) for path in self.paths(folder)}
