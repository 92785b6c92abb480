"""Attached folders: made with the real command, or in this process on memory or on git."""

import contextlib
import os
import time
from pathlib import Path

import trio

from brainfs.daemon import attached
from brainfs.engine.data.settings import Settings
from brainfs.engine.journal.database import Journal
from brainfs.engine.opening import open_brain
from brainfs.folder.attachment import Attachment
from brainfs.folder.troubles import Halted
from brainfs.stores.merge import is_conflict_copy
from brainfs.stores.paths import SIDECAR
from tests.support import flaky, forked
from tests.support.git_rig import GitServer
from tests.support.mounts import ForkedMount, tree


class Attached(ForkedMount):
    """A folder whose daemon can be stopped in several ways and started again."""

    def __init__(self, folder, source, *arguments, env=None):
        super().__init__(folder, source, *arguments, env=env)
        self.path = Path(folder) / "notes"

    def command(self):
        return ["attach", *super().command()[1:]]

    def brainfs(self, *arguments):
        return forked.python("from brainfs.cli import main; main()", *arguments, env=self.env)

    def run(self, command, *arguments):
        return self.brainfs(command, self.path, *arguments)

    def once(self, *arguments, code=0):
        result = self.brainfs(*self.command(), "--once", *arguments)
        assert result.returncode == code and "Traceback" not in result.stderr, result.stderr
        return result

    def start_without_waiting(self):
        """It may be killed in its first pass."""
        code = (
            "import os\nif pid := os.fork(): print(pid)\nelse: from brainfs.cli import main; main()"
        )
        started = forked.python(code, *self.command(), "--foreground", env=self.env)
        self.follow(int(started.stdout.split()[0]))

    def detach(self):
        result = self.run("detach")
        assert result.returncode == 0, result.stderr
        self.wait_for_exit()

    def put(self, path, data):
        (self / path).parent.mkdir(parents=True, exist_ok=True)
        (self / path).write_bytes(data)

    def files(self):
        return files_in(self.path)

    def problems(self):
        return {problem["path"]: problem["cause"] for problem in self.status()["problems"]}

    def close(self):
        self.kill()
        attached.unlist(str(self.path))


def files_in(folder):
    for _ in range(100):
        with contextlib.suppress(FileNotFoundError):  # It changed during the walk.
            return {p: data for p, data in tree(folder).items() if not p.startswith(".brainfs/")}
    raise AssertionError(f"{folder} keeps changing")


class Rig:
    """One folder and its state. Several rigs can share a server."""

    # The `rig` fixture sets this for all the rigs of its test.
    is_on_git = False

    def __init__(self, top, server=None, path=None):
        self.server = server or (GitServer(top) if self.is_on_git else flaky.Server("conditional"))
        self.path = path or top / "notes"
        self.state = top / "state"
        self.settings = {}
        for folder in (self.path, self.state):
            folder.mkdir(parents=True, exist_ok=True)

    def __truediv__(self, name):
        return self.path / name

    @contextlib.asynccontextmanager
    async def running(self, watch=False):
        settings = Settings(prefetch=False, history=0, **self.settings)
        with contextlib.closing(Journal(self.state)) as journal:
            async with trio.open_nursery() as outer:
                if self.is_on_git:
                    self.store = self.server.open(self.state)
                else:
                    self.store = flaky.FlakyStore(self.server, outer)
                async with (
                    contextlib.aclosing(self.store),
                    open_brain(self.store, journal, settings) as self.opened,
                ):
                    self.attachment = Attachment(self.opened.brain, str(self.path), watch=watch)
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self.attachment.run)
                        yield self.attachment
                        await self.attachment.stop()
                        nursery.cancel_scope.cancel()
                outer.cancel_scope.cancel()

    async def once(self, answer=None):
        """Returns the problems, or why it has halted."""
        async with self.running() as attachment:
            with contextlib.suppress(Halted):
                await attachment.sync(answer)
            return str(attachment.halt) if attachment.halt else attachment.problems()

    async def start_with(self, files):
        for path, data in files.items():
            self.server.set(path, data)
        assert await self.once() == {}

    def put(self, path, data, mode="wb"):
        """The file looks finished even where only its age can show that."""
        (self / path).parent.mkdir(parents=True, exist_ok=True)
        with (self / path).open(mode) as file:
            file.write(data)
        os.utime(self / path, ns=((self / path).stat().st_atime_ns, time.time_ns() - 3 * 10**9))

    def replace(self, path, data):
        """A save by rename."""
        self.put(f"{path}~", data)
        (self / f"{path}~").replace(self / path)

    def files(self):
        return files_in(self.path)

    def stored(self):
        return {path: data for path, data in self.server.documents().items() if path != SIDECAR}

    def agreed(self):
        """What both sides have, with `!` for the end of a conflict copy's name."""
        assert self.files() == self.stored()
        return {
            path.partition(".conflict-")[0] + "!" if is_conflict_copy(path) else path: data
            for path, data in self.stored().items()
        }
