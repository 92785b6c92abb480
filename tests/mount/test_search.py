"""`brainfs search` on real mounts."""

import json
import os
import pty
import subprocess

import pytest

from brainfs.daemon.indexing import INDEX_NAME
from tests.support import backends
from tests.support.servers import BRAINFS, wait_for
from tests.support.web import Response

on_ts = pytest.mark.parametrize("server", ["on-ts"], indirect=True)
locally = pytest.mark.parametrize("backend", ["local"], indirect=True)


def run(mount, *arguments, folder=""):
    command = [*BRAINFS, "search", *map(str, arguments)]
    return subprocess.run(
        ["env", "-C", mount / folder, "PYTHONSAFEPATH=1", *command],
        env=mount.env,
        capture_output=True,
        text=True,
    )


def found(mount, *arguments, **options):
    result = run(mount, *arguments, **options)
    assert (result.returncode, result.stderr) == (0 if result.stdout else 1, "")
    return result.stdout.splitlines()


def index_bytes(mount):
    return b"".join(file.read_bytes() for file in mount.state.glob(f"{INDEX_NAME}*"))


def test_it_follows_changes_from_both_sides(brain, mount):
    brain.put("wiki/a.md", b"# Animals\n\nThe otter swims.\n")
    wait_for((mount / "wiki/a.md").exists)
    assert found(mount, "swimming") == ["wiki/a.md:3:The otter swims."]
    mount.sh("sed -i s/otter/heron/ wiki/a.md; echo 'an eel' >> wiki/a.md; mv wiki pond")
    assert found(mount, "otter eel") == ["pond/a.md:4:an eel"]
    mount.sync()
    brain.put("pond/b.md", b"heron")
    brain.delete("pond/a.md")
    wait_for(lambda: (mount / "pond/b.md").exists() and not (mount / "pond/a.md").exists())
    assert found(mount, "heron eel") == ["pond/b.md:1:heron"]
    brain.put("pond/b.md", b"stork")
    wait_for(lambda: (mount / "pond/b.md").read_text() == "stork")
    assert found(mount, "heron stork") == ["pond/b.md:1:stork"]


@on_ts
def test_it_finds_a_change_that_no_event_announced(server, mount_of):
    backend = backends.on_server(server)
    mount = mount_of(backend)
    assert found(mount, "otter") == []
    (server.root / "brains" / backend.source / "n.md").write_text("otter")
    assert wait_for(lambda: found(mount, "otter")) == ["n.md:1:otter"]


@locally
def test_it_covers_what_is_written_to_an_open_file(mount):
    with open(mount / "open.md", "wb", buffering=0) as file:
        for word in ("otter", "heron"):
            os.pwrite(file.fileno(), word.encode(), 0)
            assert found(mount, "otter heron") == [f"open.md:1:{word}"]


@on_ts
def test_offline_it_covers_unsent_edits_and_says_what_it_lacks(via, proxy):
    mount = via("-o", "noprefetch", **{"a.md": b"otter", "b.md": b"otter two", "c.md": b"eel"})
    mount.sh("ls; cat a.md")
    assert found(mount, "eel", "c.md") == ["c.md:1:eel"]
    proxy.stop()
    wait_for(lambda: not mount.status()["connected"])
    mount.sh("echo otters > new.md; mv a.md moved.md")
    for _ in range(2):
        result = run(mount, "otter eel")
        assert sorted(result.stdout.split()) == [
            "c.md:1:eel",
            "moved.md:1:otter",
            "new.md:1:otters",
        ]
        assert "incomplete: 1 file could not be read" in result.stderr
        assert (result.returncode, run(mount, "two").returncode) == (0, 2)
        mount.kill()
        mount.start()
    proxy.start()
    wait_for(lambda: mount.status()["connected"])
    assert found(mount, "two") == ["b.md:1:otter two"]


@on_ts
def test_a_brain_that_is_larger_than_the_cache(via):
    mount = via("-o", "cache_size=16K", **{f"{n}.md": b"otter " * 1000 for n in range(12)})
    assert len(found(mount, "otter")) == 12


@locally
def test_which_files_are_searched_and_at_which_line(brain, mount_of, backend):
    text = "---\nname: [bad\n---\n\nUn café, s'il vous plaît\n"
    encodings = ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    for encoding in encodings:
        brain.put(f"{encoding}.md", text.replace("\n", "\r\n").encode(encoding))
    for name in (".git/HEAD", "_brainfs.jsonl", "search.sqlite", ".search.db-wal"):
        brain.put(name, b"cafe")
    brain.put("picture.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR cafe")
    brain.put("huge.md", b"cafe\n" * 2_000_000)
    mount = mount_of(backend)
    mount.expected_warnings.append("_brainfs.jsonl")
    mount.sh("echo cafe > .n.md.swp; ln -s cafe .#n.md; ln -s cp1252.md cafe.md; mkfifo cafe")
    result = run(mount, "CAFE")
    assert sorted(result.stdout.splitlines()) == sorted(
        f"{encoding}.md:5:Un café, s'il vous plaît" for encoding in encodings
    )
    assert result.stderr == "brainfs: warning: files over 8 MiB are not searched: huge.md\n"


@locally
def test_paths_options_and_exit_codes(mount, tmp_path):
    mount.sh("mkdir a ab; echo '# Otter' > a/x.md; echo 'one otter, a draft' > ab/y.md")
    assert found(mount, "otter", folder="a") == ["x.md:1:# Otter"]
    assert found(mount, "-draft otter", "..", folder="ab") == ["../a/x.md:1:# Otter"]
    assert found(mount, "otter", "ab/y.md") == ["ab/y.md:1:one otter, a draft"]
    (hit,) = map(json.loads, found(mount, "otter", "--json", "--limit", 1))
    assert hit.pop("score") > 0
    assert hit == {
        "path": "a/x.md",
        "line": 1,
        "text": "# Otter",
        "matches": [[2, 7]],
        "title": "Otter",
    }
    assert found(mount, 'NEAR(" OR *') == []
    assert found(mount, "heron", "otter", "-draft") == ["a/x.md:1:# Otter"]
    assert found(mount, "ab", "otter", "a") == ["a/x.md:1:# Otter"]
    result = run(mount, "one", "darft")
    assert (result.returncode, result.stdout) == (0, "ab/y.md:1:one otter, a draft\n")
    assert result.stderr == "brainfs: warning: no note has 'darft'; searched for 'draft'\n"
    mount.sh("echo 'otter #ops' > t.md")
    assert found(mount, "heron", "t.md", ".") == ["t.md:1:otter #ops"]
    assert found(mount, "heron", ".") == []
    for arguments in (["otter"], [], ["."]):
        assert found(mount, "--tag", "ops", *arguments) == ["t.md:1:otter #ops"]
    for arguments, code, message in (
        (["?!"], 1, "no word to look for"),
        (["--", "-otter"], 1, "the query only excludes"),
        (["draft", "t.md"], 1, "searched only in 't.md'"),
        (["draft", "a"], 1, "searched only in 'a'"),
        ([" "], 2, "the query is empty"),
        (["otter", "./missing"], 2, "no file or folder 'missing'"),
        (["ottre"], 1, "no note has 'ottre'; did you mean 'otter'?"),
        (["otter", "-i"], 2, "No such option"),
        (["otter", tmp_path], 2, "not a brainfs mount"),
        (["otter", "--server"], 2, "leave out --server"),
        (["otter", "--model", "x"], 2, "neither a folder nor a model's name"),
    ):
        result = run(mount, *arguments)
        assert (result.returncode, result.stdout) == (code, "")
        assert message in result.stderr


@locally
def test_vim_and_a_terminal_take_the_output(mount, tmp_path):
    (mount / "my note.md").write_text("first\n\x1b[2Jtwo Otters: here\n")
    (tmp_path / "hits").write_text(run(mount, "otter").stdout)
    show = f"call writefile([expand('%'), line('.')], '{tmp_path}/place')"
    mount.sh(f'vim -u NONE -i NONE -n -es -c "cfile {tmp_path}/hits" -c "{show}" -c q')
    assert (tmp_path / "place").read_text() == "my note.md\n2\n"
    ours, theirs = pty.openpty()
    env = {name: value for name, value in mount.env.items() if name != "NO_COLOR"}
    command = [*BRAINFS, "search", "otter", mount.path]
    subprocess.run(command, env=env | {"TERM": "xterm"}, stdout=theirs, check=True)
    assert os.read(ours, 999).endswith(b":\\x1b[2Jtwo \x1b[1;31mOtters\x1b[m: here\r\n")
    os.close(ours)
    os.close(theirs)


@locally
def test_the_index_is_built_unasked_and_again_if_it_is_lost(brain, backend, mount_of):
    brain.put("deep/down/n.md", b"otter")
    mount = mount_of(backend)
    wait_for(lambda: b"deep/down/n.md" in index_bytes(mount))
    file = mount.state / INDEX_NAME
    for number, spoil in enumerate(
        (
            lambda: None,
            file.unlink,
            lambda: file.write_bytes(b"rubbish" * 1000),
            lambda: file.write_bytes(file.read_bytes()[:12288].ljust(file.stat().st_size, b"\1")),
        )
    ):
        mount.unmount()
        spoil()
        brain.rename("deep/down/n.md" if not number else f"{number - 1}.md", f"{number}.md")
        assert found(mount.start(), "otter") == [f"{number}.md:1:otter"]


@locally
def test_forget_leaves_no_word_in_the_index(mount):
    mount.sh("echo xyzzyq > secret.md; echo otter > kept.md")
    assert found(mount, "xyzzyq")
    mount.sh("echo nothing > secret.md")
    mount.sync()
    assert b"xyzzyq" in index_bytes(mount)
    mount._ask("forget", path="secret.md")
    assert found(mount, "otter xyzzyq") == ["kept.md:1:otter"]
    assert b"xyzzyq" not in index_bytes(mount)


def test_the_servers_own_search(server, mount_of):
    backend = backends.of(server, server.brain("searched"))
    notes = {f"wiki/many/{n}.md": f"a heron, number {n}\n" for n in range(65)} | {
        "wiki/a.md": "---\nname: Alpha\n---\n\nFirst line\nThe otter swims.\n",
        "memory/global/b.md": "otter draft\n",
    }
    for path, text in notes.items():  # On the disk, since one server is slow to index each write.
        file = server.root / "brains" / backend.source / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    mount = mount_of(backend)
    first, second = "memory/global/b.md:1:otter draft", "wiki/a.md:6:The otter swims."
    bm25 = "--server", "--mode", "bm25"
    assert sorted(found(mount, "otter", *bm25)) == [first, second]
    assert found(mount, "otter -draft", *bm25) == [second]
    assert found(mount, "otter", "wiki", *bm25) == [second]
    assert found(mount, "otter", "--tag", "none", *bm25) == []
    assert found(mount, "zzqqxxjj", *bm25) == []
    assert len(found(mount, "heron", "--limit", 64, *bm25)) == 64
    assert second in found(mount, "otter", "--server", "--limit", 100)
    mount.sh("echo beaver > wiki/new.md")
    assert found(mount, "beaver", *bm25) == ["wiki/new.md:1:beaver"]


@on_ts
def test_the_servers_search_is_not_taken_on_trust(via, proxy):
    mount = via(**{"a.md": b"x\notter"})

    def answer(status, *paths):
        body = json.dumps({"chunks": [{"path": path, "text": "old otter"} for path in paths]})
        headers = {"content-type": "application/json"}
        proxy.heal()
        proxy.inject(
            lambda request: request.path.endswith("/search"),
            lambda _: Response(status, body.encode(), headers),
        )
        return run(mount, "otter", "--server")

    stale = answer(200, "gone.md", "a.md", "a.md")
    assert stale.stdout == "gone.md:1:old otter\na.md:2:otter\n"
    assert "still has gone.md, which is gone" in stale.stderr
    for result, message in ((answer(200, "../x.md"), "bad path"), (answer(404), "has no search")):
        assert (result.returncode, result.stdout) == (2, "")
        assert message in result.stderr
