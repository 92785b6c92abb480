"""The soak's restores: in turn a folder, a state folder and the server go back to a backup.

A backup is put back once everything has been sent and fetched, since a restore rightly takes away
what nobody else has. A state folder is copied at a kill, with whatever is unsent in it.
"""

import collections
import contextlib
import itertools
import shutil
import subprocess

from tests.support.folders import Attached, files_in
from tests.support.servers import wait_for


class Restores:
    def __init__(self, server, brain, editors, writers, chance, settle, log, say):
        """`settle` returns once all sides agree, and `log` is a file that takes appends."""
        self.server, self.brain, self.editors, self.writers = server, brain, editors, writers
        self.chance, self.settle, self.log, self.say = chance, settle, log, say
        self.done = collections.Counter()
        # Notes whose last text was gone after a restore, and how many earlier texts came back.
        self.lost, self.revived = [], 0
        self._kinds = itertools.cycle(["state", "folder", "server", "state"])
        self._kind, self._editor, self._original = next(self._kinds), None, None
        self._copy = server.root.with_name("backup")

    def on_kill(self, editor):
        if self._kind == "state" and not self._original and editor:
            is_wanted = isinstance(editor.mount, Attached) == bool(self.done["state"] % 2)
            if is_wanted:
                self._back_up(editor, editor.mount.state)

    def next(self):
        """Put the last backup back, and make the next."""
        with contextlib.ExitStack() as pause:
            for writer in self.writers:
                writer.may_step.clear()
                pause.callback(writer.may_step.set)
            for writer in self.writers:
                pause.enter_context(writer.stepping)
            for editor in self.editors:
                while editor.doubt:
                    editor.step()
                editor.let_go()
            self.settle()
            if self._original:
                self._restore_server() if self._kind == "server" else self._restore_client()
                self.settle()
                self._check_notes()
                self.settle()
                # A save over a version that its writer has not read would rightly be a conflict.
                for editor in self.editors:
                    files_in(editor.mount / editor.name)
                self.done[self._kind] += 1
                self._kind, self._original = next(self._kinds), None
            if self._kind == "server":
                self.server.stop()
                self._back_up(None, self.server.root)
                self.server.start()
            elif self._kind == "folder":
                editor = self.chance.choice(self.editors[:2])
                editor.mount.detach()
                self._back_up(editor, editor.mount.path)
                editor.mount.start()

    def _back_up(self, editor, original):
        subprocess.run(["cp", "-a", original, self._copy], check=True)
        self._editor, self._original = editor, original

    def _put_back(self):
        shutil.rmtree(self._original)
        self._copy.rename(self._original)

    def _restore_client(self):
        editor, mount = self._editor, self._editor.mount
        mount.detach() if isinstance(mount, Attached) else mount.close()
        self._put_back()
        if isinstance(mount, Attached):
            editor.append(lambda path, line: _append(mount / path, line), OSError, [self.log])
        mount.start()

    def _restore_server(self):
        self.server.stop()
        self._put_back()
        self.server.start()
        self.writers[-1].step()
        for mount in self.chance.sample([editor.mount for editor in self.editors], 3):
            wait_for(lambda mount=mount: mount.status()["connected"], 60)
            result = mount.run("sync", "--undo-deletes")
            # A mount may not have fetched everything. The folders then send the rest.
            assert result.returncode == 0 or "has no copy" in result.stderr, result.stderr
        self.settle()
        for editor in self.editors:
            wait_for(lambda editor=editor: not _warns(editor.mount), 60)

    def _check_notes(self):
        """What was deleted, moved away or overwritten since may be back, beside the newer work."""
        for editor in self.editors:
            stored = self.brain.files(editor.name)
            for path, text in editor.notes.items():
                has_moved_back = self._kind == "server" and text in stored.values()
                if text and stored.get(path) != text and not has_moved_back:
                    self.lost.append((self._kind, path, text[:20]))
                    self.say(f"after a restore, not as last written: {self.lost[-1]}")
            own = {path: stored[path] for path in editor.notes if path in stored}
            self.revived += sum(text != editor.notes.get(path) for path, text in stored.items())
            editor.notes = dict.fromkeys(editor.notes) | own
            for path in stored.keys() - own.keys():
                self.brain.delete(path)
        for path in self.brain.paths():
            if "-reverts.conflict-" in path:
                self.revived += 1
                self.brain.delete(path)


def _warns(mount):
    return any(alert["kind"] == "rollback" for alert in mount.status()["alerts"])


def _append(file, line):
    with file.open("ab") as log:
        log.write(line)
