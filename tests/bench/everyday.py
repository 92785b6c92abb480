"""What people do in a mount besides searching and copying notes. Each is timed until the server
has everything, and checks its own result."""

import filecmp
import os
import time

from tests.bench.notes import write_notes
from tests.bench.workloads import PAUSE, first_parallel_rg, grep_again
from tests.support.git_hosts import PLAIN_GIT
from tests.support.mounts import sh

_GIT = "git -c user.name=Pat -c user.email=pat@example.com -c gc.auto=0"


def _sizes(files):
    return {path: len(text) for path, text in files.items()}


def _rest(system):
    system.settle()
    time.sleep(PAUSE)


def copy(system, samples, path):
    write_notes(source := system.folder / "source", system.notes)
    with samples.timing("cp -r of all"):
        sh('cp -r "$SOURCE" copy', path, timeout=900, SOURCE=source)
        system.wait_until_stored({f"copy/{p}": size for p, size in _sizes(system.notes).items()})
    _rest(system)


def commit(system, samples, path):
    script = f"{_GIT} init -q; {_GIT} add .; {_GIT} commit -qm notes; find .git -type f"
    with samples.timing("git add and commit"):
        listed = sh(f"{script} -printf '%s %p\\n'", path / "copy", timeout=900, **PLAIN_GIT).stdout
        made = (line.split(" ", 1) for line in listed.splitlines())
        system.wait_until_stored({f"copy/{name}": int(size) for size, name in made})
    _rest(system)
    sh(f"{_GIT} status --short", path / "copy", timeout=900, **PLAIN_GIT)  # It renews its index.
    _rest(system)
    with samples.timing("git status after a pause"):
        assert not sh(f"{_GIT} status --short", path / "copy", timeout=900, **PLAIN_GIT).stdout
    _rest(system)


def edit_all(system, samples, path):
    edited = {name: b"edited\n" + text for name, text in system.notes.items()}
    script = "find . -name .git -prune -o -name '*.md' -exec sed -i '1i edited' {} +"
    with samples.timing("sed -i of all"):
        sh(script, path / "copy", timeout=900)
        system.wait_until_stored({f"copy/{p}": size for p, size in _sizes(edited).items()})
    _rest(system)
    stored = system.stored_files("copy")
    assert {name: text for name, text in stored.items() if not name.startswith(".git/")} == edited


def append(system, samples, path):
    count = len(system.notes)
    whole = "".join(f"line {number}\n" for number in range(1, count + 1)).encode()
    with samples.timing(f"{count:,} of echo >>log"):
        sh(f'for n in $(seq {count}); do echo "line $n" >>log; done', path, timeout=900)
        system.wait_until_stored({"log": len(whole)})
    _rest(system)
    assert (system.stored / "log").read_bytes() == whole


def copy_large(system, samples, path):
    size = min(50_000 * len(system.notes), 250_000_000)
    (source := system.folder / "large").write_bytes(os.urandom(size))
    os.sync()
    with samples.timing(f"cp of {size // 10**6} MB"):
        sh('cp "$SOURCE" large', path, timeout=900, SOURCE=source)
        system.wait_until_stored({"large": size})
    _rest(system)
    assert filecmp.cmp(source, system.stored / "large", shallow=False)


def writing(notes, system, samples):
    """On a server that begins without notes."""
    system.notes = notes
    with system.mounted() as path:
        for step in (copy, commit, edit_all, append, copy_large):
            step(system, samples, path)


def reading_only(system, samples):
    with system.mounted(read_only=True) as path:
        first_parallel_rg(system, samples, path)
        grep_again(system, samples, path)
