"""Each kind of place that a brain can be mounted from, with a way to look at it directly."""

import secrets
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import trio

from brainfs.stores.base import Bytes
from brainfs.stores.brain import BrainCatalog
from brainfs.stores.errors import NotFound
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
