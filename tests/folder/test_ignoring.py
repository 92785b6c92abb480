"""What stays on its machine, when that ends, and how the user hears of it."""

import os
import shlex
import sqlite3

import pytest

from brainfs.folder.ignore import Reason
from brainfs.folder.volumes import Abilities
from tests.support.folders import Rig
from tests.support.mounts import brainfs

IGNORE = ".brainfsignore"


def put_all(rig, *paths):
    for path in paths:
        rig.put(path, path.encode() + b"\n")


def give_the_word(cause):
    command, file = shlex.split(cause.partition("run: ")[2])
    assert command == "rm"
    os.unlink(file)


@pytest.mark.parametrize("target", [".gitignore", "d/hop", "../outside"])
async def test_an_ignore_file_that_is_a_link_is_honoured(rig, autojump_clock, target):
    put_all(rig, "private", "d/a.md")
    for path in (".gitignore", "../outside"):
        rig.put(path, b"private\n")
    (rig / "d/hop").symlink_to("../.gitignore")
    (rig / IGNORE).symlink_to(target)
    assert await rig.once() == {}
    assert rig.stored().keys() == {".gitignore", "d/a.md"}


async def test_a_linked_ignore_file_arrives_before_anything_leaves(rig, autojump_clock, tmp_path):
    other = Rig(tmp_path / "other", rig.server)
    rig.put(".gitignore", b"private\n")
    (rig / IGNORE).symlink_to(".gitignore")
    put_all(other, "private", "a.md")
    assert await rig.once() == await other.once() == {}
    assert rig.stored().keys() == {".gitignore", "a.md"}
    rig.put(".gitignore", b"other\n")
    assert await rig.once() == {}
    assert list(await other.once()) == ["private"]


async def test_a_link_from_elsewhere_sends_no_secret_as_patterns(rig, autojump_clock, tmp_path):
    other = Rig(tmp_path / "other", rig.server)
    other.put(".env", b"A=1\n")
    (other / IGNORE).symlink_to(".env")
    rig.put(".env", b"A=2\n")
    assert await other.once() == await rig.once() == {}
    assert rig.stored() == {}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda file: file.symlink_to("gone"), "a link to 'gone', which is missing"),
        (lambda file: file.symlink_to(IGNORE), "circle"),
        (lambda file: file.mkdir(), "not a file"),
        (os.mkfifo, "not a file"),
        (lambda file: file.write_bytes(b"#\n" * 2**19 + b"private\n"), "larger than 1 MiB"),
        (lambda file: file.write_text("private\n", "utf-16"), "not UTF-8"),
        (lambda file: file.write_text("privé\n", "cp1252"), "not UTF-8"),
    ],
)
async def test_nothing_is_sent_while_the_patterns_are_not_known(rig, autojump_clock, make, cause):
    put_all(rig, "private", "a.md")
    make(rig / IGNORE)
    assert cause in await rig.once() and cause in await rig.once("confirm")
    assert rig.stored() == {}
    (rig / IGNORE).rename(rig / "../broken")
    rig.put(IGNORE, b"private\r")
    assert await rig.once() == {}
    assert rig.stored().keys() == {IGNORE, "a.md"}


async def test_nothing_is_sent_while_the_first_patterns_are_being_written(rig, autojump_clock):
    put_all(rig, "private")
    with (rig / IGNORE).open("wb"):
        assert "being written" in await rig.once()
    assert rig.stored() == {}


@pytest.mark.parametrize("mended", [b"private\n", None])
async def test_patterns_that_were_spoilt_elsewhere_can_be_mended_there(rig, autojump_clock, mended):
    put_all(rig, "private")
    await rig.start_with({IGNORE: b"private\n", "a.md": b"a\n", "b.md": b"b\n"})
    rig.server.set(IGNORE, "private\n".encode("utf-16"))
    assert "not UTF-8" in await rig.once()
    rig.server.set(IGNORE, mended)
    assert list(await rig.once()) == ([] if mended else ["private"])
    assert "private" not in rig.stored()


LOOSENINGS = {
    "deleted": {IGNORE: None},
    "emptied": {IGNORE: b""},
    "negated": {IGNORE: b"private/\n*.pdf\n!private/\n!*.pdf\n"},
    "renamed": {IGNORE: None, "old-patterns": b"private/\n*.pdf\n"},
}


@pytest.mark.parametrize("how", LOOSENINGS)
@pytest.mark.parametrize("is_running", [False, True])
async def test_files_that_a_change_elsewhere_lets_go_wait(rig, autojump_clock, how, is_running):
    def loosen():
        for path, data in (LOOSENINGS[how] | {"theirs.pdf": b"theirs\n"}).items():
            rig.server.set(path, data)

    ours = {"private/d/a.md", "tax.pdf"}
    put_all(rig, *ours, "a.md", "b.md")
    await rig.start_with({IGNORE: b"private/\n*.pdf\n"})
    if is_running:
        async with rig.running(watch=True) as attachment:
            await attachment.sync()
            loosen()
            await attachment.sync()
            assert attachment.problems().keys() == ours
    else:
        loosen()
        assert (await rig.once()).keys() == ours
    put_all(rig, "later.pdf", "c.md")
    problems = await rig.once()
    assert problems.keys() == ours | {"later.pdf"} == rig.files().keys() - rig.stored().keys()
    assert "theirs.pdf" in rig.files()
    rig.put(IGNORE, b"tax.pdf\n", "ab")
    assert (await rig.once()).keys() == {"private/d/a.md", "later.pdf"}
    give_the_word(problems["tax.pdf"])
    assert await rig.once() == {}
    assert rig.files().keys() - rig.stored().keys() == {"tax.pdf"}


async def test_a_change_made_here_needs_no_other_word(rig, autojump_clock):
    put_all(rig, "one", "two", ".env", "key.pem")
    await rig.start_with({IGNORE: b"one\ntwo\n"})
    rig.server.set(IGNORE, b"one\ntwo\nthree\n")
    assert await rig.once() == {} and not (rig / ".brainfs/loosened.json").exists()
    rig.server.set(IGNORE, b"one\ntwo\nthree\n!key.pem\n")
    assert list(await rig.once()) == ["key.pem"]
    rig.put(IGNORE, b"two\nthree\n!key.pem\n!.env\n")
    assert list(await rig.once()) == ["key.pem"]
    assert rig.stored().keys() == {IGNORE, "one", ".env"}


async def test_a_merge_of_both_sides_patterns_lets_go_only_of_ours(rig, autojump_clock):
    put_all(rig, "one", "two")
    await rig.start_with({IGNORE: b"one\n#\n#\ntwo\n"})
    rig.put(IGNORE, b"#\n#\ntwo\n")
    rig.server.set(IGNORE, b"one\n#\n#\n")
    assert list(await rig.once()) == ["two"]
    assert rig.stored().keys() == {IGNORE, "one"}


@pytest.mark.parametrize("is_running", [False, True])
@pytest.mark.parametrize(("patterns", "sent"), [(b"private\n", {f"d/{IGNORE}"}), (b"*\n", set())])
async def test_patterns_in_a_subfolder_hold_there(rig, autojump_clock, patterns, sent, is_running):
    async with rig.running(watch=is_running) as attachment:
        await attachment.sync()
        rig.put(f"d/{IGNORE}", patterns)
        put_all(rig, "private", "d/private", "d/e/private")
        await attachment.sync()
    assert await rig.once() == {}
    assert rig.stored().keys() == {"private", *sent}


@pytest.mark.parametrize("later", [None, b"", b"private\n!private\n"])
async def test_a_subfolders_patterns_arrive_first_and_let_nothing_go(rig, autojump_clock, later):
    put_all(rig, "d/private", "d/tax.pdf", "d/a.md", "b.md")
    rig.put(IGNORE, b"*.pdf\n")
    rig.server.set(f"d/{IGNORE}", b"private\n")
    assert await rig.once() == {}
    rig.server.set(f"d/{IGNORE}", later)
    assert list(await rig.once()) == ["d/private"]
    rig.server.set(f"d/{IGNORE}", b"private\n!*.pdf\n")
    assert list(await rig.once()) == ["d/tax.pdf"]
    assert rig.stored().keys() == {IGNORE, f"d/{IGNORE}", "d/a.md", "b.md"}


async def test_both_sides_patterns_for_a_subfolder_count(rig, autojump_clock):
    put_all(rig, "d/ours", "d/theirs")
    rig.put(f"d/{IGNORE}", b"ours\n")
    rig.server.set(f"d/{IGNORE}", b"theirs\n")
    assert await rig.once() == {}
    assert rig.stored() == {f"d/{IGNORE}": b"theirs\nours\n"}


async def test_spoilt_patterns_halt_unless_their_folder_is_ignored(rig, autojump_clock):
    put_all(rig, "d/private")
    rig.put(f"d/{IGNORE}", "private\n".encode("utf-16"))
    assert f"'d/{IGNORE}' can be read" in await rig.once()
    rig.put(IGNORE, b"d/\n")
    assert await rig.once() == {}
    assert rig.stored().keys() == {IGNORE}


async def test_a_record_from_a_newer_release_halts(rig, autojump_clock):
    assert await rig.once() == {}
    rig.put(".brainfs/loosened.json", b'{"format": 2}')
    assert "newer brainfs" in await rig.once()


SECRETS = [".env", "d/.env.local", "prod.env", "id_ed25519", "d/TLS.PEM", ".ssh/work", ".netrc"]
CLUTTER = [".DS_Store", "d/._a.md", "Thumbs.db", ".Trashes/501/a.md"]
HARMLESS = [".env.example", ".env.md", "id_ed25519.pub", "environment", "poem", "d/key.md"]


@pytest.mark.parametrize(
    ("patterns", "sent"),
    [
        (b"", []),
        (b"*\n!*/\n!*\n!d/**\n", []),
        (b"!.env\n!*.PEM\n!.DS_Store\n", [".env", "d/TLS.PEM", ".DS_Store"]),
    ],
)
async def test_secrets_and_clutter_stay_unless_a_line_names_them(
    rig, autojump_clock, patterns, sent
):
    put_all(rig, *SECRETS, *CLUTTER, *HARMLESS)
    rig.put(IGNORE, patterns)
    assert await rig.once() == {}
    assert rig.stored().keys() == {IGNORE, *HARMLESS, *sent}


async def test_real_files_with_the_names_of_scratch_files_are_sent(rig, autojump_clock):
    real = ["2026.10-journal", "2026.10", "4913", "sedan2024", "v1.2-wal", "my-shm", "my"]
    put_all(rig, *real, "a.md", "a.md~", "#a.md#", "#todo#", "draft~")
    rig.server.set("2026.11-journal", b"theirs\n")
    rig.put(IGNORE, b"!draft~\n")
    database = sqlite3.connect(rig / "data.bin")
    database.executescript("PRAGMA journal_mode = wal; CREATE TABLE t (v)")
    async with rig.running() as attachment:
        await attachment.sync()
        scratch = dict.fromkeys(["a.md~", "#a.md#", "data.bin-wal", "data.bin-shm"], Reason.SCRATCH)
        assert attachment.passed_over() == scratch | {"#todo#": Reason.LONE_BACKUP}
    database.close()
    assert rig.stored().keys() == {IGNORE, *real, "a.md", "draft~", "2026.11-journal"}
    assert "2026.11-journal" in rig.files()


def test_each_command_names_what_it_passed_over_or_kept_twice(serverless, attach, tmp_path):
    brain, folder = serverless.brain, attach(serverless, start=False)
    for path in ("both.md", "old.pem"):
        brain.put(path, b"theirs\n")
    quiet = [".DS_Store", ".git/HEAD", "a.md~", "private/a.md"]
    put_all(folder, "both.md", "a.md", ".env", "old.pem", "d/a.md", *quiet)
    folder.put(IGNORE, b"private\n")
    (tmp_path / "vault").mkdir()
    (folder / "shelf").symlink_to(tmp_path / "vault")
    (folder / "inner").symlink_to("a.md")
    os.mkfifo(folder / "pipe")
    told = {".env", "old.pem", "shelf", "pipe"}
    lines = folder.once("--dry-run").stdout.splitlines()
    skipped = {line.split()[1].removesuffix(":") for line in lines if line.startswith("skip ")}
    assert skipped == told | {".DS_Store", ".git", "a.md~", "private"}
    put_all(folder, "4913")
    for result in (folder.once(), folder.run("sync"), folder.start().started, folder.run("sync")):
        assert result.returncode == 0 and len(result.stderr.splitlines()) == 5, result.stderr
        assert all(f"passed over {path!r}" in result.stderr for path in told)
        assert "conflict copy: 'both.conflict-" in result.stderr
    assert brain.get("old.pem") == b"theirs\n" and brain.get("4913") == b"4913\n"
    assert "passed over old.pem: it may hold a secret, and the brain" in folder.run("status").stdout
    folder.sh("rm -r shelf pipe d; touch id_rsa; echo old.pem >>.brainfsignore; sed -i s/a/b/ a.md")
    assert folder.run("sync").returncode == 0
    assert [one["path"] for one in folder.status()["passed_over"]] == [".env", "id_rsa"]


def test_a_dry_run_foresees_the_brains_patterns(serverless, attach):
    folder = attach(serverless, start=False)
    serverless.brain.put(IGNORE, b"private\n!.env\n")
    serverless.brain.put(f"d/{IGNORE}", b"theirs\n")
    folder.put(f"e/{IGNORE}", b"ours\n")
    put_all(folder, "private", ".env", "d/theirs", "e/ours")
    shown = folder.once("--dry-run").stdout
    assert "d/theirs: .brainfsignore names" in shown and "e/ours: .brainfsignore names" in shown
    assert ".env: this machine ignored it" in shown and "private: .brainfsignore names" in shown
    assert "'.env' cannot be synced: this machine ignored it" in folder.once(code=1).stderr


def test_what_the_last_release_sent_stays_on_both_sides(local, attach, release_cfe0663):
    folder = attach(local, start=False)
    sent = [".env", ".DS_Store", *(f".git/{name}" for name in "abcdef"), "a.md"]
    put_all(folder, *sent)
    assert brainfs(*folder.command(), "--once", env=folder.env | release_cfe0663).returncode == 0
    before = folder.files()
    folder.put(".env", b"newer\n")
    assert "the brain has a copy" in folder.once().stderr
    assert {path: local.brain.get(path) for path in sent} == before
    for path in sent[:-1]:
        (local.brain.folder / path).unlink()
    folder.once()
    assert folder.files() == before | {".env": b"newer\n"}


async def test_patterns_do_not_mind_case_where_the_disk_does_not(rig, autojump_clock, monkeypatch):
    monkeypatch.setattr("brainfs.folder.volumes.tried", lambda *_: Abilities(folds_names=True))
    put_all(rig, "Private/a.md", "cafe\u0301.md", "a.md")
    rig.put(IGNORE, "private/\ncaf\u00e9.md\n".encode())
    assert await rig.once() == {}
    assert rig.stored().keys() == {IGNORE, "a.md"}
