"""Who made each change, and taking back the changes of one author."""

import getpass
import re
import subprocess

import pytest

from tests.support import backends
from tests.support.history import json_lines, log, moment, past, run, seen
from tests.support.mounts import ForkedMount, sh, tree
from tests.support.servers import wait_for
from tests.support.tokens import TokenServer

USER = getpass.getuser()


@pytest.fixture(scope="module")
def named(tmp_path_factory):
    with TokenServer(tmp_path_factory.mktemp("authors")) as server:
        yield server


@pytest.fixture(scope="module")
def team(named, tmp_path_factory):
    """One mount for all tests, which each keep to a folder, and the brain as two agents have it."""
    brain = named.new_brain()
    backend = named.backend(named.seen_by("laptop", brain))
    mount = ForkedMount(
        tmp_path_factory.mktemp("m"), brain.name, *backend.arguments, env=backend.env
    )
    try:
        yield mount.start(), named.seen_by("scout", brain), named.seen_by("ann", brain)
    finally:
        mount.close()
    mount.check_log()


def authors(mount, path=""):
    return [(version["action"], version["author"]) for version in reversed(log(mount, path))]


def test_a_change_here_is_by_the_user_and_the_program(local, mount_of):
    mount = mount_of(local)
    for script in ("echo 1 | tee n", "sed -i s/1/2/ n", "echo 3 | tee -a n", "mv n m", "rm m"):
        mount.sh(script)
        mount.sync()
    programs = [author.removeprefix(USER) for _, author in authors(mount)]
    assert programs == [" (tee)", " (sed)", " (tee)", " (mv)", " (rm)"]
    local.brain.put("other", b"x\n")
    seen(mount, {"other": b"x\n"})
    assert log(mount, "other")[0]["author"] is None
    for name, expected in ((USER, 5), ("tee", 2), (f"{USER} (rm)", 1), ("te", 0)):
        assert len(json_lines(run(mount, "log", "--json", "--by", name))) == expected
    assert run(mount, "log", "-n", "1", "--by", USER).stdout.endswith(
        f"m  ({USER} (rm))\n".encode()
    )


def test_the_program_of_an_unsent_change_survives_a_kill(proxied, proxy, mount_of):
    mount = mount_of(proxied)
    proxy.stop()
    mount.sh("echo 1 | tee n")
    mount.kill()
    proxy.start()
    mount.start().sync()
    assert authors(mount) == [("create", f"{USER} (tee)")]


def test_on_garage_the_author_is_stored_with_the_version(cluster, mount_of, release_86d88bb):
    backend = backends.on_k2v(cluster)
    for path in ("edited", "deleted", "by the release"):
        backend.brain.put(path, b"1\n")
    mount, other = mount_of(backend), mount_of(backend)
    seen(mount, backend.brain.files())
    mount.unmount()
    other.sh("echo 2 >edited; rm deleted; echo 2 >'by the release'")
    other.unmount()
    other.state, other.env = other.state.with_name("old"), other.env | release_86d88bb
    other.start().sh("grep 2 edited; echo 3 >>'by the release'; sync .")
    seen(mount.start(), backend.brain.files())
    assert {v["path"]: v["author"] for v in log(mount)} == {
        "edited": USER,
        "deleted": USER,
        "by the release": None,
    }
    assert authors(mount, "edited") == [("found", "test"), ("edit", USER)]


def play(team, folder, story):
    """Each step is who acts, how, on which file, and with what."""
    mount, scout, ann = team
    for who, action, path, *more in story:
        given = [f"{folder}/{m}" if action == "rename" else m.encode() for m in more]
        getattr({"scout": scout, "ann": ann}[who], action)(f"{folder}/{path}", *given)
        seen(mount, ann.files())


def texts(team, folder):
    team[0].sync()
    files = team[2].files(folder)
    return {path.removeprefix(f"{folder}/"): data.decode() for path, data in files.items()}


NOTE = "---\nmodified: 2026-03-0{}\n---\n{}"
STORIES = {
    "tags": (
        [
            ("ann", "put", "n.md", "---\ntags: [a]\n---\n"),
            ("scout", "put", "n.md", "---\ntags: [a, wrong]\n---\n"),
            ("ann", "put", "n.md", "---\ntags: [a, wrong, b]\n---\n"),
        ],
        {"n.md": "---\ntags: [a, b]\n---\n"},
    ),
    "edits": (
        [
            ("ann", "put", "n.md", "1\n2\n3\n4\n"),
            ("scout", "put", "n.md", "1\nscout\n3\n"),
            ("ann", "put", "n.md", "ann\nscout\n3\nfive\n"),
            ("scout", "append", "n.md", "more\n"),
            ("ann", "append", "n.md", "last\n"),
            ("ann", "put", "stamped.md", NOTE.format(1, "a\n")),
            ("scout", "put", "stamped.md", NOTE.format(2, "a\nscout\n")),
            ("ann", "put", "stamped.md", NOTE.format(3, "a\nscout\nann\n")),
        ],
        {"n.md": "ann\n2\n3\n4\nfive\nlast\n", "stamped.md": NOTE.format(3, "a\nann\n")},
    ),
    "creations": (
        [
            ("scout", "put", "new/n.md", "scout\n"),
            ("scout", "put", "shared.md", "scout\n"),
            ("ann", "append", "shared.md", "ann\n"),
            ("scout", "put", "gone.md", "brief\n"),
            ("scout", "delete", "gone.md"),
        ],
        {"shared.md": "ann\n"},
    ),
    "names": (
        [
            ("ann", "put", "a.md", "a\n"),
            ("scout", "rename", "a.md", "b.md"),
            ("ann", "append", "b.md", "later\n"),
            ("scout", "put", "a.md", "in its place\n"),
            ("ann", "put", "c.md", "c\n"),
            ("scout", "append", "c.md", "scout\n"),
            ("ann", "rename", "c.md", "d.md"),
            ("ann", "put", "e.md", "e\n"),
            ("ann", "put", "f.md", "f\n"),
            ("scout", "rename", "e.md", "f.md"),
        ],
        {"a.md": "a\nlater\n", "d.md": "c\n", "e.md": "e\n", "f.md": "f\n"},
    ),
    "deletions": (
        [
            ("ann", "put", "d/n.md", "one\n"),
            ("scout", "append", "d/n.md", "scout\n"),
            ("ann", "append", "d/n.md", "two\n"),
            ("scout", "delete", "d/n.md"),
            ("ann", "put", "hers.md", "hers\n"),
            ("scout", "append", "hers.md", "scout\n"),
            ("ann", "delete", "hers.md"),
            ("ann", "put", "other.md", "other\n"),
        ],
        {"d/n.md": "one\ntwo\n", "other.md": "other\n"},
    ),
}


@pytest.mark.parametrize("folder", STORIES)
def test_one_author_is_undone_and_the_others_stay(team, folder, tmp_path):
    mount, (story, expected) = team[0], STORIES[folder]
    play(team, folder, story)
    before, then = texts(team, folder), moment()
    patch = run(mount, "restore", ".", "--by", "scout", "--dry-run", cwd=folder).stdout
    assert texts(team, folder) == before
    sh(f"cp -r --no-preserve=mode '{past(mount, then)}/{folder}' copy", tmp_path)
    if folder != "names":  # `patch` cannot use a name again that it has freed.
        subprocess.run(["patch", "-p1", "-s"], cwd=tmp_path / "copy", input=patch, check=True)
        assert {p: text.decode() for p, text in tree(tmp_path / "copy").items()} == expected
    run(mount, "restore", folder, "--by", "scout")
    assert texts(team, folder) == expected and not (mount / folder / "new").exists()
    assert run(mount, "restore", folder, "--by", "scout").stdout == b"nothing to restore\n"


def test_what_cannot_be_taken_back_is_listed_and_left(team):
    mount = team[0]
    play(team, "left", [("scout", "put", "early.md", "early\n")])
    since = moment()
    story = [
        ("ann", "put", "n.md", "1\n2\n3\n"),
        ("scout", "put", "n.md", "scout\n1\n2\n3\nscout\n"),
        ("ann", "put", "n.md", "scout, mended\n1\n2\n3\nscout\n"),
        ("ann", "put", "taken.md", "first\n"),
        ("scout", "delete", "taken.md"),
        ("ann", "put", "taken.md", "second\n"),
        ("scout", "append", "early.md", "late\n"),
    ]
    play(team, "left", story)
    before = texts(team, "left")
    said = run(mount, "restore", "left", "--by", "scout", "--since", since, code=1).stderr.decode()
    assert "left/n.md:1 was left as it is: somebody else has changed this line" in said
    assert "left/taken.md was left as it is" in said
    assert texts(team, "left") == before | {
        "early.md": "early\n",
        "n.md": "scout, mended\n1\n2\n3\n",
    }
    for arguments in (["--since", "1h"], ["--by", "x", "--at", "1h"], ["--by", ""]):
        run(mount, "restore", "left", *arguments, code=2)


# A file as ann, scout and ann again have written it, then as it is left, and the places in that.
# `|` ends a line.
PLACES = {
    "middle.md": ("a|", "a|x|Friday|y|", "a|x|Monday|y|b|", "a|Monday|b|", [2]),
    "value.md": ("day: 1|b|c|", "day: 2|b|x|", "day: 3|b|x|", "day: 3|b|c|", [1]),
    "wrecked.md": ("a|b|", "x|junk one|y|", "x|junk two|y|", "a|b|junk two|", [3]),
    "heading.md": ("# A|a|", "# A|a|# S|x|", "# A|a|# S|x|b|", "# A|a|# S|b|", [3]),
    "item.md": ("a|", "a|- s|  - one x|- y|", "a|- s|  - one z|- y|", "a|- s|  - one z|", [2, 3]),
    "fence.md": ("a|", "a|```|v 1|w|```|", "a|```|v 2|w|```|", "a|```|v 2|```|", [2, 3, 4]),
    "front.md": (
        "---|tags: [a]|day: 1|---|a|",
        "---|tags: [a, x]|day: 2|---|a|x|",
        "---|tags: [a, x, b]|day: 3|---|a|x|",
        "---|tags: [a, b]|day: 3|---|a|",
        [3],
    ),
    "parses.json": (
        '{|"a": 1,|"b": 1|}|',
        '{|"a": 2,|"b": 1,|"x": 1|}|',
        '{|"a": 2,|"b": 1,|"x": 2|}|',
        '{|"a": 1,|"b": 1,|"x": 2|}|',
        [3, 4],
    ),
    "crlf.md": ("a\r|", "a\r|x\r|day 1\r|", "a\r|x\r|day 2\r|", "a\r|day 2\r|", [2]),
    "shifted.md": ("a|", "a|x|day 1|", "a|x|new|day 2|", "a|new|day 2|", [3]),
    "spaced.md": ("a||b|", "a||day 1||x||b|", "a||day 2||x||b|", "a||day 2||b|", [3]),
    "moved.md": ("a|b|c|", "x|a|b|c|", "a|b|c|x|", "a|b|c|x|", [4]),
    "seems-moved.md": (
        "a|  - b||c|",
        "a|# x 1||# y|day 1|  - b|z|c|",
        "a|# x 2|new|# y|day 2|  - b|z|c|",
        "a|# x 2|new|# y|day 2|  - b|c|",
        [2, 4, 5, 6],
    ),
    "apart.md": ("a|b|", "a|x|b|", "a|x|b!|", "a|b!|", []),
}


def places(result):
    found = re.findall(r"/(\S+):(\d+) was left as it is", result.stderr.decode())
    return [(name, int(line)) for name, line in sorted(found)]


def test_where_others_built_on_an_author_that_place_is_listed_and_the_rest_is_undone(team):
    mount, scout, ann = team
    for step, brain in enumerate((ann, scout, ann)):
        for name, case in PLACES.items():
            brain.put(f"places/{name}", case[step].replace("|", "\n").encode())
    listed = sorted((name, line) for name, case in PLACES.items() for line in case[4])
    for options in (["--dry-run"], [], []):
        assert places(run(mount, "restore", "places", "--by", "scout", *options, code=1)) == listed
    assert texts(team, "places") == {n: case[3].replace("|", "\n") for n, case in PLACES.items()}


def test_a_place_follows_its_line_and_goes_with_it(team):
    mount, scout, ann = team
    for brain, text in (
        (ann, b"a\n"),
        (scout, b"a\nday 1\nx\n"),
        (ann, b"a\nday 2\nx\n"),
        (scout, b"y\na\nday 2\nx\n"),
        (ann, b"y\na\nb\nc\nday 2\nx\n"),
    ):
        brain.put("follows/n.md", text)
    assert places(run(mount, "restore", "follows", "--by", "scout", code=1)) == [("n.md", 4)]
    assert texts(team, "follows") == {"n.md": "a\nb\nc\nday 2\n"}
    ann.put("follows/n.md", b"a\nb\nc\n")
    assert run(mount, "restore", "follows", "--by", "scout").stdout == b"nothing to restore\n"


def test_appends_are_undone_by_line_and_a_heading_stays_above_the_lines_of_others(team):
    mount, scout, ann = team
    ann.put("appends/n.md", b"# A\nok")
    pieces = [" not\n", "ok\n", "ok\n# S\nx\n", "b\n", "begun", " and ended\n", "# T\n", "# U\n"]
    for brain, piece in zip([scout, ann] * 4, pieces, strict=True):
        brain.append("appends/n.md", piece.encode())
    result = run(mount, "restore", "appends", "--by", "scout", code=1)
    assert texts(team, "appends") == {"n.md": "# A\nok\nok\n# S\nb\nbegun and ended\n# U\n"}
    assert places(result) == [("n.md", 4), ("n.md", 6)]


def test_a_file_that_is_no_text_is_left_whole(team):
    mount, scout, ann = team
    for brain, data in ((ann, b"\0\n"), (scout, b"\0\nx\n"), (ann, b"b\0\nx\n")):
        brain.put("binary/n", data)
    assert b"n was left as it is" in run(mount, "restore", "binary", "--by", "scout", code=1).stderr
    assert texts(team, "binary") == {"n": "b\0\nx\n"}


def test_diff_and_conflicts_name_the_authors(team):
    mount, scout, _ = team
    since = moment()
    story = [("ann", "put", "n.md", "day: ?\n"), ("scout", "append", "n.md", "scout\n")]
    play(team, "shown", [*story, ("ann", "append", "n.md", "ann\n")])
    assert b"@@ by ann, scout\n" in run(mount, "diff", "shown", "--since", since).stdout
    by_scout = run(mount, "diff", "shown", "--by", "scout").stdout
    assert by_scout.endswith(b"@@ -1 +1,2 @@ by scout\n day: ?\n+scout\n")
    counts = run(mount, "diff", "--stat", "--since", since, cwd="shown").stdout
    assert counts == b"n.md | +3 -0  by ann, scout\n1 file changed, +3 -0\n"
    with (mount / "shown/n.md").open("r+b") as file:
        scout.put("shown/n.md", b"day: Friday\n")
        file.write(b"day: !")
    wait_for(lambda: mount.status()["conflicts"])
    (conflict,) = json_lines(run(mount, "conflicts", "shown", "--json"))
    assert conflict["current_by"]["author"] == "scout"
    assert conflict["copy_by"]["author"].startswith(f"{USER} (")
