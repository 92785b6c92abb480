"""Random operations give the same results on a real mount as in a local folder."""

import contextlib
import errno
import itertools
import os
import shutil
import stat
import time

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

from tests.support.mounts import tree

PATHS = st.sampled_from(["a", "b", "a.tmp", "d", "e", "d/a", "d/e", "e/a", "d/e/a"])
DATA = st.sampled_from([b"", b"x\n", b"yy\n", b"z" * 5000])
OFFSETS = st.sampled_from([0, 1, 3, 4096, 6000])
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


class Side:
    def __init__(self, root):
        root.mkdir()
        self.root = root
        self.files = {}

    def close(self, slot):
        if slot in self.files:
            os.close(self.files.pop(slot))

    def open(self, slot, path, flags):
        self.close(slot)
        if (self.root / path).is_dir():
            raise IsADirectoryError(errno.EISDIR, "")
        self.files[slot] = os.open(self.root / path, flags, 0o644)

    def survey(self):
        infos = {str(p.relative_to(self.root)): p.stat() for p in self.root.rglob("*")}
        shape = {p: (i.st_mode, stat.S_ISREG(i.st_mode) and i.st_size) for p, i in infos.items()}
        return shape, tree(self.root)


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("backend", ["memory-serve", "quirky"], indirect=True)
def test_a_mount_behaves_like_a_local_folder(mount, brain, tmp_path):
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

        @rule(path=PATHS)
        def chmod(self, path):
            self.both(lambda side: os.chmod(side.root / path, 0o700))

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
                    slot, lambda file: (os.pread(file, 10**5, 0), os.fstat(file).st_size)
                )

        def teardown(self):
            for slot in range(3):
                self.close(slot)
            mount.sync()
            try:
                stored = {p.partition("/")[2]: data for p, data in brain.files(self.name).items()}
                assert stored == tree(self.local.root)
            finally:
                with contextlib.suppress(OSError):
                    shutil.rmtree(self.mounted.root)

    run_state_machine_as_test(Machine, settings=settings(stateful_step_count=40))
