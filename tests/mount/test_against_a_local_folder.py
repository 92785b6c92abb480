"""Random operations give the same results on a real mount as in a local folder.

Afterwards a second mount agrees on all that mounts share.
"""

import contextlib
import errno
import itertools
import os
import shutil
import stat
import time
from pathlib import Path

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from tests.support.mounts import needs_root
from tests.support.servers import wait_for

PATHS = st.sampled_from(["a", "b", "a.tmp", "d", "e", "d/a", "d/e", "e/a", "d/e/a"])
DATA = st.sampled_from([b"", b"x\n", b"yy\n", b"z" * 5000])
OFFSETS = st.sampled_from([0, 1, 3, 4096, 6000])
MODES = st.sampled_from([0o700, 0o644, 0o755, 0o2775, 0o4711, 0o1777])
OWNERS = st.sampled_from([(5, -1), (-1, 6), (0, 0)])
TIMES = st.sampled_from([(1_000_000_001, 2_000_000_002), (5, 4)])
# None of them leads out of the folder, which differs on the two sides.
TARGETS = st.sampled_from(["a", "b", "d", "e/a", "missing"])
SPECIALS = st.sampled_from([stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR])
# Times that a test has set are below this.
LONG_AGO = 10**10
SLOTS = st.integers(0, 2)
FLAGS = st.sampled_from(
    [
        os.O_RDONLY,
        os.O_RDWR,
        os.O_RDWR | os.O_CREAT,
        os.O_RDWR | os.O_CREAT | os.O_TRUNC,
        os.O_RDWR | os.O_CREAT | os.O_EXCL,
        os.O_RDWR | os.O_CREAT | os.O_APPEND,
        os.O_WRONLY | os.O_CREAT | os.O_APPEND,
    ]
)


def promised(info):
    """Folders have no size or link count to speak of, and reading may move an atime."""
    is_dir = stat.S_ISDIR(info.st_mode)
    mtime = info.st_mtime_ns if info.st_mtime_ns < LONG_AGO else "lately"
    counts = None if is_dir else (info.st_size, info.st_nlink)
    return (
        info.st_mode,
        info.st_uid,
        info.st_gid,
        info.st_rdev,
        counts,
        mtime,
        info.st_ctime_ns > LONG_AGO,
    )


class Side:
    def __init__(self, root, make=True):
        if make:
            root.mkdir()
        self.root = root
        self.files = {}

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def open(self, slot, path, flags):
        self.close(slot)
        self.refuse_all_but_files(path)
        self.files[slot] = os.open(self.root / path, flags, 0o644)

    def refuse_all_but_files(self, path):
        """Opening a FIFO would wait, and a device works on one side only."""
        if (self.root / path).exists() and not (self.root / path).is_file():
            raise IsADirectoryError(errno.EISDIR, "")

    def survey(self):
        found = {}
        for folder, folders, names in os.walk(self.root):
            for path in (Path(folder, name) for name in folders + names):
                info = path.lstat()
                content = path.read_bytes() if stat.S_ISREG(info.st_mode) else None
                content = os.readlink(path) if stat.S_ISLNK(info.st_mode) else content
                found[str(path.relative_to(self.root))] = promised(info), content
        return found

    def shared(self):
        """Each file's, folder's and link's type and content, and whether a file can be run."""
        try:
            return {
                path: (stat.S_IFMT(mode), content, stat.S_ISREG(mode) and mode & stat.S_IXUSR)
                for path, ((mode, *_), content) in self.survey().items()
                if stat.S_IFMT(mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
            }
        except OSError:  # It changed meanwhile.
            return None


@pytest.mark.timeout(3000)
@needs_root
@pytest.mark.parametrize("backend", ["memory-serve", "quirky", "local"], indirect=True)
def test_a_mount_behaves_like_a_local_folder(backend, mount, mount_of, brain, tmp_path):
    other = mount_of(backend)
    numbers = itertools.count()

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.name = f"run{next(numbers)}"
            self.local, self.mounted = Side(tmp_path / self.name), Side(mount / self.name)

        def both(self, act):
            def outcome(side):
                try:
                    return act(side)
                except OSError as error:
                    return errno.errorcode[error.errno]

            assert outcome(self.mounted) == outcome(self.local)

        def with_file(self, slot, act):
            if slot in self.local.files:
                self.both(lambda side: act(side.files[slot]))

        @rule(path=PATHS, data=DATA, mode=st.sampled_from(["wb", "ab"]))
        def write_whole(self, path, data, mode):
            def act(side):
                side.refuse_all_but_files(path)
                with open(side.root / path, mode) as file:
                    file.write(data)

            self.both(act)

        @rule(path=PATHS, call=st.sampled_from([os.mkdir, os.mkdir, os.rmdir, os.unlink]))
        def by_name(self, path, call):
            self.both(lambda side: call(side.root / path))

        @rule(source=PATHS, goal=PATHS)
        def rename(self, source, goal):
            self.both(lambda side: os.rename(side.root / source, side.root / goal))

        @rule(path=PATHS, size=OFFSETS)
        def truncate(self, path, size):
            self.both(lambda side: os.truncate(side.root / path, size))

        @rule(path=PATHS, mode=MODES)
        def chmod(self, path, mode):
            self.both(lambda side: os.chmod(side.root / path, mode))

        @rule(path=PATHS, owner=OWNERS, follow=st.booleans())
        def chown(self, path, owner, follow):
            self.both(lambda side: os.chown(side.root / path, *owner, follow_symlinks=follow))

        @rule(path=PATHS, times=TIMES, follow=st.booleans())
        def utime(self, path, times, follow):
            def act(side):
                os.utime(side.root / path, ns=times, follow_symlinks=follow)
                return os.stat(side.root / path, follow_symlinks=follow).st_atime_ns

            self.both(act)

        @rule(path=PATHS, goal=TARGETS)
        def symlink(self, path, goal):
            self.both(lambda side: os.symlink(goal, side.root / path))

        @rule(path=PATHS, kind=SPECIALS)
        def mknod(self, path, kind):
            self.both(lambda side: os.mknod(side.root / path, kind | 0o640, os.makedev(1, 3)))

        @rule(slot=SLOTS, mode=MODES, owner=OWNERS, times=TIMES)
        def change_an_open_file(self, slot, mode, owner, times):
            self.with_file(slot, lambda file: os.fchown(file, *owner))
            self.with_file(slot, lambda file: os.fchmod(file, mode))
            self.with_file(slot, lambda file: os.utime(file, ns=times))

        @rule(slot=SLOTS, path=PATHS, flags=FLAGS)
        def open(self, slot, path, flags):
            self.both(lambda side: side.open(slot, path, flags))

        @rule(slot=SLOTS)
        def close(self, slot):
            self.both(lambda side: side.close(slot))

        @rule(slot=SLOTS, data=DATA, offset=OFFSETS)
        def pwrite(self, slot, data, offset):
            self.with_file(slot, lambda file: os.pwrite(file, data, offset))

        @rule(slot=SLOTS, size=OFFSETS)
        def ftruncate(self, slot, size):
            self.with_file(slot, lambda file: os.ftruncate(file, size))

        @rule(slot=SLOTS)
        def fsync(self, slot):
            self.with_file(slot, os.fsync)

        @rule(seconds=st.sampled_from([0.05, 0.07, 0.1]))
        def let_it_upload(self, seconds):
            time.sleep(seconds)

        @invariant()
        def alike(self):
            assert self.mounted.survey() == self.local.survey()
            for slot in self.local.files:
                self.with_file(
                    slot, lambda file: (promised(os.fstat(file)), os.pread(file, 10**5, 0))
                )

        def teardown(self):
            for slot in range(3):
                self.close(slot)
            mount.sync()
            try:
                top, shared = self.name + "/", self.local.shared()
                stored = {p[len(top) :]: d for p, d in brain.files().items() if p.startswith(top)}
                assert stored == {p: one[1] for p, one in shared.items() if one[0] == stat.S_IFREG}
                wait_for(lambda: Side(other / self.name, make=False).shared() == shared, 10, 0.05)
            finally:
                with contextlib.suppress(OSError):
                    shutil.rmtree(self.mounted.root)

    # Shrinking a failure would take many minutes on a mount.
    run_state_machine_as_test(
        Machine,
        settings=settings(
            phases=[Phase.generate],
            report_multiple_bugs=False,
            max_examples=settings().max_examples // 2,
            stateful_step_count=50,
        ),
    )
