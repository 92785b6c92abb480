"""Real git in the place of a rig's store in memory, on the virtual clock."""

import math
import tempfile
from pathlib import Path

from brainfs.stores.errors import Unavailable
from brainfs.stores.git import GitStore, command
from tests.support.backends import GitBrain


def hold_the_clock(clock, monkeypatch):
    """It would jump to a timeout while git works. Each run takes the same short time instead."""
    run, running = command._run, []

    async def held(*arguments):
        running.append(None)
        clock.autojump_threshold = math.inf
        clock.jump(0.005)
        try:
            return await run(*arguments)
        finally:
            running.pop()
            clock.autojump_threshold = math.inf if running else 0

    monkeypatch.setattr(command, "_run", held)


class RigStore(GitStore):
    """While it is `away`, it reaches no remote."""

    away = False

    def __init__(self, url, folder):
        super().__init__(url, None, folder)
        for name in ("fetch", "push"):
            setattr(self._copy, name, self._unless_away(getattr(self._copy, name)))

    def _unless_away(self, call):
        async def ask(*arguments, **options):
            if self.away:
                raise Unavailable("away", sent=False)
            return await call(*arguments, **options)

        return ask


class GitServer:
    """What tests do to a `flaky.Server`, as commits by hand."""

    def __init__(self, top):
        top.mkdir(parents=True, exist_ok=True)
        self._brain = brain = GitBrain(Path(tempfile.mkdtemp(dir=top)) / "memory.git")
        self.set, self.get, self.move = brain.put, brain.get, brain.rename
        self.documents = brain.files

    def open(self, state):
        return RigStore(self._brain.url, state / "git")
