"""Each kind of place that a brain can be mounted from, with a way to look at it directly."""

import io
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import trio

from brainfs.stores.base import Bytes
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import NotFound
from brainfs.stores.git import GitStore
from brainfs.stores.k2v import Credentials, K2vCatalog
from brainfs.stores.local import LocalCatalog
from brainfs.stores.ops import Append, Delete, Rename, Write
from tests.support.garage import BUCKET, have_garage
from tests.support.servers import is_hidden

K2V_KINDS = ["k2v-standin", *(["garage"] if have_garage() else [])]


@dataclass
class Backend:
    brain: object
    source: str
    arguments: list
    catalog: object
    env: dict = field(default_factory=dict)


def on_server(server, url=None):
    return of(server, server.new_brain(), url)


def of(server, brain, url=None):
    url = url or server.url
    return Backend(brain, brain.name, ["--url", url], lambda: BrainCatalog(url))


def on_disk(root):
    brain = DiskBrain(Path(root) / "brains" / "local")
    return Backend(brain, "local", [], lambda: LocalCatalog(Path(root)), {"JB_HOME": root})


def on_git(root):
    brain = GitBrain(Path(root) / "memory.git")

    def catalog():
        """Each store has a bare copy of its own."""
        store = GitStore(brain.url, None, Path(tempfile.mkdtemp(dir=root)))
        return SimpleNamespace(open=lambda name: store)

    return Backend(brain, f"git+{brain.url}", [], catalog)


def k2v_catalog(cluster, env=None, urls=None, bucket=BUCKET, region="garage"):
    key = Credentials(*(env or cluster.env).values(), region)
    return K2vCatalog(urls or [cluster.url], bucket, key)


def on_k2v(cluster, urls=None):
    name, urls = f"b {secrets.token_hex(5)}+é", urls or [cluster.url]
    brain = StoreBrain(lambda: k2v_catalog(cluster, urls=urls), name)
    brain.call(lambda store: store.create())
    arguments = [word for url in urls for word in ("--url", url)]
    return Backend(brain, f"k2v://{BUCKET}/{name}", arguments, brain.catalog, cluster.env)


class DiskBrain:
    """A local brain, handled as another program would."""

    def __init__(self, folder):
        folder.mkdir(parents=True)
        self.folder = folder
        self.name = folder.name

    def _file(self, path):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / path

    def put(self, path, data):
        scratch = self._file(path).with_name(".brain-tmp-test")
        scratch.write_bytes(data)
        if (self.folder / path).exists():
            shutil.copymode(self.folder / path, scratch)
        scratch.replace(self.folder / path)

    def append(self, path, data):
        with self._file(path).open("ab") as file:
            file.write(data)

    def delete(self, path):
        (self.folder / path).unlink()

    def rename(self, source, target):
        (self.folder / source).replace(self._file(target))

    def get(self, path):
        try:
            return (self.folder / path).read_bytes()
        except FileNotFoundError:
            return None

    def paths(self):
        return sorted(self.files())

    def files(self):
        files = (p for p in self.folder.rglob("*") if p.is_file() and not p.is_symlink())
        paths = (str(file.relative_to(self.folder)) for file in files)
        return {
            path: data
            for path in paths
            if not is_hidden(path) and (data := self.get(path)) is not None
        }


class GitBrain:
    """A bare repository, handled with plain git as by people who push to it."""

    def __init__(self, folder):
        folder.mkdir(parents=True)
        self.folder, self.name, self.url = folder, folder.stem, folder.as_uri()
        self.git("init", "--bare", "--initial-branch=main")

    def git(self, *arguments, stdin=b"", check=True):
        env = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
        env |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_DIR": str(self.folder)}
        done = subprocess.run(["git", *arguments], input=stdin, env=env, capture_output=True)
        assert done.returncode == 0 or not check, done.stderr
        return done.stdout if done.returncode == 0 else None

    def _tip(self, branch):
        return (self.git("rev-parse", "-q", "--verify", branch, check=False) or b"").strip()

    def commit(self, changes, author="test", when=None, branch="main"):
        """`changes` gives the new bytes of some paths, or None. It is asked again after a race."""
        for _ in range(100):
            tip, who = self._tip(branch), f"{author} <{author}@example.com>"
            stream = f"commit refs/heads/{branch}\n"
            stream += f"committer {who} {int(when or time.time())} +0000\ndata 4\ntest\n"
            stream = stream.encode() + (b"from %s\n" % tip if tip else b"")
            tree = self._tree(branch)
            for path, data in changes().items():
                name = b'"%s"' % b"".join(b"\\%03o" % byte for byte in os.fsencode(path))
                if data is None:
                    stream += b"D %s\n" % name
                else:
                    mode = b"100755" if tree.get(path, [b""])[0] == b"100755" else b"100644"
                    stream += b"M %s inline %s\ndata %d\n%s\n" % (mode, name, len(data), data)
            if self.git("fast-import", "--quiet", stdin=stream, check=False) is not None:
                return
        raise AssertionError("git does not take the commit")

    def put(self, path, data, **how):
        self.commit(lambda: {path: data}, **how)

    def append(self, path, data, **how):
        self.commit(lambda: {path: (self.get(path) or b"") + data}, **how)

    def delete(self, path):
        self.commit(lambda: {path: None})

    def rename(self, source, target):
        self.commit(lambda: {source: None, target: self.get(source)})

    def get(self, path, branch="main"):
        return self.git("cat-file", "blob", f"{branch}:{path}", check=False)

    def _tree(self, branch):
        """The mode, the type and the object of each path."""
        listing = self.git("ls-tree", "-rz", branch, check=False) or b""
        rows = (row.split(b"\t", 1) for row in listing.split(b"\0")[:-1])
        return {os.fsdecode(path): about.split() for about, path in rows}

    def _objects(self, branch="main"):
        tree = sorted(self._tree(branch).items())
        return {p: row[2] for p, row in tree if row[0].startswith(b"100") and not is_hidden(p)}

    def paths(self):
        return list(self._objects())

    def files(self, branch="main"):
        objects = self._objects(branch)
        asked = b"".join(name + b"\n" for name in objects.values())
        reply = io.BytesIO(self.git("cat-file", "--batch", stdin=asked))
        return {path: reply.read(int(reply.readline().split()[2]) + 1)[:-1] for path in objects}


class StoreBrain:
    """A brain seen through a Store of its own, for a layout that only brainfs reads."""

    def __init__(self, catalog, name):
        self.catalog = catalog
        self.name = name

    def call(self, work):
        async def run():
            store = self.catalog().open(self.name)
            try:
                return await work(store)
            finally:
                await store.aclose()

        return trio.run(run)

    def _commit(self, op):
        self.call(lambda store: store.commit([op], reason="test", author="test"))

    def put(self, path, data):
        self._commit(Write(path, Bytes(data)))

    def append(self, path, data):
        self._commit(Append(path, Bytes(data)))

    def delete(self, path):
        self._commit(Delete(path))

    def rename(self, source, target):
        self._commit(Rename(target, source))

    def get(self, path):
        try:
            return self.call(lambda store: store.read_bytes(path))
        except NotFound:
            return None

    def paths(self):
        return sorted(entry.path for entry in self.call(self._documents))

    async def _documents(self, store):
        return [entry for entry in await store.walk("") if not is_hidden(entry.path)]

    def files(self):
        async def everything(store):
            return await store.read_many(await self._documents(store))

        return self.call(everything)
