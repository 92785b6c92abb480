"""The soak's part for a brain in git: `python -m tests.soak --server git --attach --kills 300`.

The remote is `git http-backend`, which loses the reply to one push in ten, and a plain `git push`
takes the place of the API writer. Half of the kills take a daemon's `git` with it, as a power cut
would. The others leave it running, so that a push can land after the next daemon has started.
"""

import contextlib
import os
import random
import signal

from tests.support.git_hosts import PLAIN_GIT, HttpHost, Repository, git
from tests.support.mounts import children
from tests.support.relay import Relay


class Host(HttpHost):
    def __init__(self, folder):
        super().__init__(folder)
        self.loses_reply = lambda: random.random() < 0.1

    def scratch_files(self, repository):
        """Any ref but the branch. The repository must be sound, too."""
        git(repository.bare, "fsck", "--strict")
        refs = git(repository.bare, "for-each-ref", "--format=%(refname)").stdout.split()
        return [ref for ref in refs if ref != b"refs/heads/main"]


@contextlib.contextmanager
def git_store(folder, delay):
    repository = Repository(folder)
    with Host(folder) as host, Relay(host.url, delay) as relay:
        source = f"git+{relay.url}/memory.git"
        yield host, host, repository, lambda how, at: how(at, source, env=PLAIN_GIT)


def _descendants(pid):
    with contextlib.suppress(OSError):
        for child in children(pid):
            yield child
            yield from _descendants(child)


def kill_with_its_git(mount):
    programs = list(_descendants(mount.pid)) if mount.is_running() else []
    for pid in [mount.pid, *programs] if programs else []:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def commits(repository):
    subjects = repository.subjects()
    by_hand = subjects.count("By hand")
    return {"commits by hand": by_hand, "commits by daemons": len(subjects) - by_hand}
