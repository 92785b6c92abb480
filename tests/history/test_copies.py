"""`forget` leaves no copy under any name, or says what remains until it is gone."""

import secrets

import pytest

from tests.support.history import files_holding, log, run, seen

CLEAN = b"# Servers\nstatus: draft\nthe first one is in the cellar\n"
VIM = "vim -u NONE -i NONE -N -c 'set backupskip= {}' -c g/key/d -c wq n.md </dev/null >/dev/null"


@pytest.fixture
def secret():
    return b"hunter" + secrets.token_hex(8).encode()


@pytest.fixture
def mount(proxied, mount_of, secret):
    proxied.brain.put("n.md", CLEAN + b"key: " + secret + b"\n")
    mount = mount_of(proxied)
    seen(mount, proxied.brain.files())
    return mount


def step(mount, *scripts):
    for script in scripts:
        mount.sh(f"{script}; sync .")
        log(mount)


def remains(mount):
    """The same list must come a second time."""
    first, second = (run(mount, "forget", "n.md", code=1).stderr.decode() for _ in range(2))
    assert first == second
    return first


@pytest.mark.parametrize(
    "script",
    [
        VIM.format("backupcopy=no"),
        VIM.format("backupcopy=yes"),
        VIM.format("backup") + "; sync .",
        "cp n.md .n.md.swp; sed -i /key/d n.md",
        "sed -i.bak /key/d n.md; sync .",
        "(cat n.md; echo more) >tmp; sync .; grep -v key tmp >n.md",
        "mv n.md o.md; sed -i /key/d o.md; sync .; mv o.md n.md; echo more >>n.md",
    ],
)
def test_copies_that_came_and_went_go_at_the_first_try(mount, secret, script):
    mount.sh(script)
    # The test's own process lives on, and so does what it has read.
    for file in mount.path.iterdir():
        file.read_bytes()
        if file.name != "n.md":
            file.unlink()
    run(mount, "forget", "n.md")
    assert files_holding(mount.state, secret) == set()
    assert (mount / "n.md").read_bytes().startswith(CLEAN)


@pytest.mark.parametrize("name", ["n.md~", ".n.md.swp", "n.md.bak", "old/other", ".git/n"])
def test_a_copy_that_is_still_there_is_listed_until_it_is_deleted(mount, secret, name):
    step(mount, f"mkdir old .git; cp n.md {name}", "sed -i /key/d n.md")
    assert repr(name) in remains(mount)
    assert repr(name) in remains(mount.remount())
    mount.sh(f"rm {name}")
    run(mount, "forget", "n.md")
    assert files_holding(mount.state, secret) == set()


def test_a_copy_is_followed_when_it_moves_on(mount, secret):
    step(mount, "cp n.md a", "sed -i /key/d n.md")
    assert "'a' holds a copy" in remains(mount)
    step(mount, "mv a b")
    assert "'b' holds a copy" in run(mount, "forget", "n.md", code=1).stderr.decode()
    step(mount, "sed -i /key/d b")
    run(mount, "forget", "b")
    run(mount, "forget", "n.md")
    assert files_holding(mount.state, secret) == set()


def test_another_files_past_is_listed_and_not_erased(mount, secret):
    step(mount, "echo precious words >other", "cp n.md other", "rm other; sed -i /key/d n.md")
    assert "'other' had a copy" in remains(mount)
    assert files_holding(mount.state, b"precious words") and len(log(mount, "other")) == 3
    run(mount, "forget", "other")
    run(mount, "forget", "n.md")
    assert files_holding(mount.state, secret) == set()


def test_an_open_file_is_listed_until_it_is_closed(mount, secret):
    with (mount / "n.md").open("rb"):
        step(mount, "sed -i /key/d n.md")
        assert "still has an earlier version open" in remains(mount)
    run(mount, "forget", "n.md")
    assert files_holding(mount.state, secret) == set()


def test_notes_that_only_have_lines_in_common_are_left_alone(mount, secret):
    step(
        mount,
        "printf '# Servers\\nstatus: draft\\nplans\\n' >plan.md; cp plan.md gone",
        "sed -i /key/d n.md; rm gone; echo unrelated >plan.md~",
        "sed -i s/draft/final/ n.md; cp n.md twin.md",
    )
    assert run(mount, "forget", "n.md").stderr == b""
    run(mount, "restore", "gone")
    assert files_holding(mount.state, secret) == set()


def test_an_editors_file_counts_by_its_name(mount):
    step(mount, "mkdir d; for n in n.md~ .n.md.swp '#n.md#' plan.md~ d/n.md~; do echo $n >$n; done")
    listed = [line.split("'")[1] for line in remains(mount).splitlines() if "editor's" in line]
    assert listed == ["#n.md#", ".n.md.swp", "n.md~"]
