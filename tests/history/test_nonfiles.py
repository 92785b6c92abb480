"""`restore` brings back modes, links and empty folders."""

import os
import shlex
import shutil

import pytest

from tests.support import backends
from tests.support.history import log, moment, run
from tests.support.servers import Server, wait_for

MAKE = """
mkdir -p bin empty deep/er; echo 'echo ran' >bin/run; chmod +x bin/run
for n in 1 2 3 4 5; do echo $n >$n.md; done; ln -s 1.md link; ln -s ../2.md bin/up
"""


def listing(mount):
    return sorted(mount.sh("find . -mindepth 1 -printf '%p %y %m %l\\n' || :").stdout.splitlines())


def step(mount, script, *others):
    """Returns the moment after the histories of all these mounts have it."""
    mount.sh(script)
    mount.sync()
    for one in (mount, *others):
        wait_for(lambda one=one: listing(one) == listing(mount))
        one.sh("find . -type f -exec cat {} +")
        log(one)
    return moment()


@pytest.mark.parametrize("where", ["here", "elsewhere"])
@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_what_was_deleted_comes_back_as_it_was(backend, mount_of, where):
    mount = mount_of(backend)
    actor = mount if where == "here" else mount_of(backend)
    step(actor, MAKE + "echo x >later; echo x >demoted; chmod +x demoted", mount)
    step(actor, "chmod +x later; chmod -x demoted", mount)
    before = listing(mount)
    step(actor, "rm -r bin later demoted link empty deep", mount)
    assert run(mount, "restore", "link").stdout == b"restored link as a link to 1.md\n"
    assert run(mount, "restore", "empty").stdout == b"restored empty as an empty folder\n"
    run(mount, "restore", "later")
    run(mount, "restore", ".")
    step(mount, "bin/run", actor)
    assert listing(actor) == before
    assert run(mount, "restore", ".").stdout == b"nothing to restore\n"


@pytest.mark.parametrize("is_mounted", [True, False])
def test_a_server_that_lost_everything(tmp_path, mount_of, is_mounted):
    with Server(tmp_path / "server") as server:
        backend = backends.on_server(server)
        mount = mount_of(backend)
        step(mount, MAKE + "ln -s 3.md unwanted; ln -s /etc/hostname outside")
        step(mount, "rm unwanted")
        before = listing(mount)
        if not is_mounted:
            mount.unmount()
        (facts,) = (tmp_path / "server").rglob("_brainfs.jsonl")
        server.freeze()  # It loses all at once, however slow this machine is.
        for path in facts.parent.iterdir():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        server.thaw()
        if not is_mounted:
            mount.start()
        wait_for(lambda: listing(mount) == [], 60)
        (alert,) = wait_for(lambda: mount.status()["alerts"])
        run(mount, *shlex.split(alert["command"])[1:])
        assert listing(mount) == before
        mount.unmount()


def test_a_script_keeps_its_mode_though_that_is_withdrawn_before_it_is_deleted(served, mount_of):
    mount = mount_of(served)
    step(mount, "echo x >run; chmod +x run")
    served.brain.delete("_brainfs.jsonl")
    wait_for(lambda: listing(mount) == ["./run f 644 "])
    served.brain.delete("run")
    wait_for(lambda: listing(mount) == [])
    run(mount, "restore", "run")
    assert listing(mount) == ["./run f 755 "]


def test_a_moment_has_its_modes_links_and_folders(served, mount_of):
    mount = mount_of(served)
    then, before = step(mount, MAKE + "mkdir -m 700 private"), listing(mount)
    later = step(
        mount,
        "chmod 600 bin/run; chmod 755 private; ln -sfn 2.md link; echo x >empty/x; mkdir new;"
        "ln -s 3.md new-link; rm bin/up 5.md; echo file >bin/up; ln -s 4.md 5.md; rmdir deep/er",
    )
    after = listing(mount)
    said = run(mount, "restore", ".", "--at", then, "--delete", "--dry-run").stdout
    assert b"would restore bin/run to mode 755\n" in said and listing(mount) == after
    for time, expected in ((then, before), (later, after)):
        run(mount, "restore", ".", "--at", time, "--delete")
        assert listing(mount) == expected
    run(mount, "restore", "link")
    assert os.readlink(mount / "link") == "1.md"


def test_what_was_moved_or_filled_is_not_brought_back(served, mount_of):
    mount = mount_of(served)
    step(mount, "mkdir a b; ln -s x link")
    step(mount, "echo x >a/x")
    step(mount, "mv a c; mv b c; mv link other")
    assert run(mount, "restore", ".").stdout == b"nothing to restore\n"


def test_a_link_from_elsewhere_gains_no_trust(served, mount_of, tmp_path):
    (tmp_path / "private").write_text("private")
    mount, other = mount_of(served), mount_of(served)
    other.sh(f"ln -s {tmp_path}/private out; sync .")
    wait_for((mount / "out").is_symlink)
    log(mount)
    step(other, "rm out", mount)
    run(mount, "restore", "out")
    assert (mount / "out").is_symlink()
    with pytest.raises(PermissionError):
        (mount / "out").read_text()


def test_forget_erases_a_links_earlier_targets(local, mount_of):
    mount = mount_of(local)
    step(mount, "ln -s very-private link")
    step(mount, "ln -sfn other link")
    run(mount, "forget", "link")
    assert b"very-private" not in (mount.state / "history.db").read_bytes()
    step(mount, "rm link")
    run(mount, "restore", "link")
    assert os.readlink(mount / "link") == "other"


def test_a_history_of_format_1_goes_on(served, mount_of, release_86d88bb):
    other, mount = mount_of(served), mount_of(served, start=False)
    current, mount.env = mount.env, mount.env | release_86d88bb
    step(mount.start(), MAKE)
    then = step(other, "chmod +x 2.md", mount)
    step(mount, "echo edited >1.md")
    versions = log(mount)
    mount.unmount()
    mount.env = current
    assert log(mount.start()) == [version | {"written": []} for version in versions]
    before = listing(mount)
    said = run(mount, "restore", "bin", "--at", then, "--delete").stdout
    assert said == b"nothing to restore\n"
    run(mount, "restore", "1.md")
    step(other, "rm 2.md link", mount)
    run(mount, "restore", ".")
    assert (mount / "link").read_text() == "1\n" and listing(mount) == before
