"""Local brains wherever they are kept, and whether edits reach the agent."""

import re

import pytest

from brainfs.search.indexed_folders import not_indexed
from tests.support import backends
from tests.support.backends import Backend
from tests.support.mounts import brainfs, clean_env, complaint, doctor, sh, tree
from tests.support.servers import KINDS, ROOT, wait_for
from tests.support.web import Response


@pytest.fixture
def home(tmp_path):
    return tmp_path / "home"


@pytest.fixture
def places(home, tmp_path):
    return {"JB_HOME": home, "XDG_STATE_HOME": tmp_path / "state"}


def make(root, *paths):
    for path in paths:
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text("otter")


def test_the_mcp_servers_brains_are_listed_and_mounted(home, places, mount_of):
    make(home, "used/search.sqlite", "new/config.json", "both/config.json", "brains/both/n.md")
    make(home, "indices/both/search.sqlite", "cache/x", "linked/config.json")
    (home / "brains/linked").symlink_to(home / "linked")
    listed = brainfs("list", env=clean_env(**places)).stdout.split()
    assert listed == [str(home / "both"), "both", "linked", "new", "used"]
    mount = mount_of(Backend(None, "used", ["--create"], None, places))
    mount.sh("echo hello > n.md")
    mount.sync()
    assert tree(home / "used") == {"search.sqlite": b"otter", "n.md": b"hello\n"}
    assert not (home / "brains/used").exists()


def test_any_folder_is_mounted_and_gets_nothing_but_the_edits(tmp_path, places, mount_of):
    make(folder := tmp_path / "my notes", "a.md")
    elsewhere = places | {"JB_ENDPOINT": "http://127.0.0.1:1"}
    mount = mount_of(Backend(None, f"{folder}/", [], None, elsewhere))
    assert mount.started.stderr == ""
    mount.sh("echo more >> a.md; mkdir d; cp a.md d/b.md")
    mount.remount().sync()
    assert tree(folder) == {"a.md": b"ottermore\n", "d/b.md": b"ottermore\n"}
    assert sorted(path.name for path in folder.iterdir()) == ["a.md", "d"]
    (tmp_path / "link").symlink_to(folder)
    for arguments, expected in (
        ((folder, folder / "d" / "mnt"), "the mount point is inside the brain"),
        ((tmp_path / "link", folder / "mnt"), "the mount point is inside the brain"),
        ((folder, folder, "-o", "nonempty"), "the mount point is inside the brain"),
        ((folder / "d", folder, "-o", "nonempty"), "is inside the mount point"),
        ((folder, tmp_path / "mnt", "--state-dir", folder / "s"), "is inside the brain"),
    ):
        assert expected in complaint("mount", *arguments, env=clean_env(**places))


@pytest.mark.parametrize(
    ("index", "remedy"),
    [
        ("indices/b/search.sqlite", "--url"),
        ("brains/b/.search.db", "--url"),
        ("b/search.sqlite", "brainfs serve"),
    ],
)
def test_a_servers_index_is_warned_of(home, places, mount_of, index, remedy):
    make(home, index)
    mount = mount_of(Backend(None, "b", ["--create"], None, places))
    (line,) = mount.started.stderr.splitlines()
    assert "will not see edits made here" in line
    assert remedy in line
    mount.arguments.append("--read-only")
    assert mount.remount().started.stderr == ""


@pytest.mark.parametrize("backend", ["local", "memory-serve"], indirect=True)
def test_index_files_are_not_listed_and_still_open(brain, backend, mount_of, tmp_path):
    for path in (".search.db", ".search.db-wal", "search.sqlite", "d/search.sqlite", "n.md"):
        brain.put(path, b"otter")
    mount = mount_of(backend)
    assert mount.sh("grep -rl otter | sort").stdout == "d/search.sqlite\nn.md\n"
    mount.sh(f"cp -r . {tmp_path}/copy")
    assert sorted(tree(tmp_path / "copy")) == ["d/search.sqlite", "n.md"]
    assert mount.sh("cat .search.db-wal search.sqlite").stdout == "otterotter"


@pytest.mark.parametrize("backend", ["local"], indirect=True)
def test_doctor_names_conflicts_and_no_folder_where_there_is_no_server(brain, mount):
    copy = "wiki/a.conflict-host-20260101T000000Z.md"
    for path in ("hello.md", "wiki/a.md", copy):
        brain.put(path, b"otters")
    wait_for((mount / copy).exists)
    for arguments, name in ((["local"], "local"), ([], mount.path)):
        said = doctor(*arguments, env=mount.env, seeing=[mount]).stdout
        assert f"{name} has 1 unresolved conflict ({copy})" in said
        assert "hello.md" not in said


def test_doctor_names_notes_only_if_the_servers_search_misses_them(proxied, proxy, mount_of):
    for path in ("memory/project/p.md", "memory/global/a.md", "memory/_log.md", "memory/d.json"):
        proxied.brain.put(path, b"otters")
    mount = mount_of(proxied, "--subdir", "memory")
    assert "search" not in doctor(env=mount.env, seeing=[mount]).stdout
    proxy.inject(
        lambda asked: asked.path.endswith("/search"), lambda _: Response(200, b'{"chunks": []}')
    )
    said = doctor(env=mount.env, seeing=[mount]).stdout
    assert "1 note that its server's search does not find (memory/project/p.md)" in said


@pytest.mark.parametrize("kind", KINDS)
def test_doctor_finds_out_which_servers_index_every_folder(kind, request, places):
    server = request.getfixturevalue({"serve": "own_server"}.get(kind, kind))
    (brain := server.new_brain()).put("hello.md", b"---\nname: frontmatter\n---\nAbout otters.\n")
    said = doctor(brain.name, "--url", server.url, env=clean_env(**places)).stdout
    assert ("(hello.md)" in said) == (kind in ("py", "go")), said


def test_the_first_note_of_the_readme_is_where_every_server_indexes_it(tmp_path):
    lines = re.findall(r"^(?:mkdir|echo) .*~/brain.*", (ROOT / "README.md").read_text(), re.M)
    (tmp_path / "brain").mkdir()
    sh("\n".join(lines), tmp_path, HOME=tmp_path)
    notes = list(tree(tmp_path / "brain"))
    assert (len(notes), not_indexed(notes)) == (1, [])


def test_a_wrong_url_or_name_is_told_apart_from_a_missing_brain(server, places, tmp_path):
    server.new_brain("team")
    env, path, url = clean_env(**places), tmp_path / "mnt", server.url
    for arguments, expected in (
        (("mount", "team", path, "--url", f"{url}/v1"), f"give {url}\n"),
        (("mount", "team", path, "--url", f"{url}/v1/brains/team", "--create"), f"give {url}\n"),
        (("list", "--url", f"{url}/v1/"), f"give {url}\n"),
        (("mount", "team", path, "--url", f"{url}/api"), "check the path"),
        (("mount", "Team", path, "--url", url), "did you mean 'team'?"),
        (("mount", "other", path, "--url", url), "add --create"),
        (("mount", "team", path, "--url", url.replace("http", "https")), "try http://"),
    ):
        assert expected in complaint(*arguments, env=env)


def test_a_healthy_mount_with_one_writer_has_no_last_error(server, mount_of):
    mount = mount_of(backends.on_server(server))
    mount.sh(
        """for round in 1 2 3 4 5; do
            mkdir -p d/e; for n in $(seq 30); do echo $round > d/e/$n.md; done
            sync d/e; sed -i s/./x/ d/e/*; find . > /dev/null; sync d/e
            rm -r d; find . > /dev/null
        done"""
    )
    mount.sync()
    assert mount.status()["last_error"] is None
