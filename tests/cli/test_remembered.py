"""The file of remembered mounts: reading it as people save it, and changing it without harm."""

import codecs
import tomllib
from concurrent.futures import ThreadPoolExecutor

import pytest

from brainfs.cli import launch, options, remember
from brainfs.daemon import remembered
from brainfs.daemon.failure import Failure
from tests.support.mounts import clean_env

EDITED = """\
# My brains, café
format = 1

# Work
[[mount]]   # since March
  brain = 'team'
  path  = "~/team"    # short
  # url = "https://old.example"
  url   = "https://brains.example"  # the office
  options = [
    "noshare",  # for now
  ]

# The agent's
[[attach]]
brain = "agent"
path = "~/agent"

# Private
[[mount]]
brain = "~/diary"
path = "/mnt/-diary"
read_only = true
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr("os.environ", clean_env(HOME=tmp_path))
    monkeypatch.chdir(tmp_path)
    remembered.file().parent.mkdir(parents=True)
    return remembered.file()


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
    ],
    ids=["plain", "bom-crlf", "utf-16", "cr-cp1252"],
)
def test_it_opens_however_it_was_saved_and_a_change_touches_only_its_lines(file, tmp_path, save):
    file.write_bytes(save(EDITED.rstrip()))
    entries, mistakes = remembered.load()
    assert mistakes == []
    assert [entry.arguments() for entry in entries] == [
        ["mount", "--url=https://brains.example", "-onoshare", "--", "team", f"{tmp_path}/team"],
        ["attach", "--", "agent", f"{tmp_path}/agent"],
        ["mount", "--read-only", "--", f"{tmp_path}/diary", "/mnt/-diary"],
    ]
    remembered.add("attach", {"brain": 'a"\\b', "path": "/new"})
    assert file.read_bytes() == save(EDITED + '\n[[attach]]\nbrain = "a\\"\\\\b"\npath = "/new"\n')
    remembered.drop("/new")
    assert file.read_bytes() == save(EDITED)
    team = {"brain": "team", "path": f"{tmp_path}/team", "options": ["noshare"]}
    remembered.add("mount", team | {"url": "https://new.example"})
    remembered.drop(f"{tmp_path}/agent")
    left = EDITED.replace('[[attach]]\nbrain = "agent"\npath = "~/agent"\n', "")
    assert file.read_bytes() == save(left.replace("brains.example", "new.example"))


def test_a_path_has_one_entry_and_a_link_to_the_file_stays(file, tmp_path):
    (tmp_path / "dotfile").write_text(EDITED)
    (tmp_path / "dotfile").chmod(0o640)
    file.symlink_to(tmp_path / "dotfile")
    remembered.add("attach", {"brain": "other", "path": f"{tmp_path}/team"})
    found = tomllib.loads(file.read_text())
    assert (len(found["mount"]), found["attach"][1]) == (1, {"brain": "other", "path": "~/team"})
    assert '# url = "https://old.example"' in file.read_text()
    assert (file.is_symlink(), file.stat().st_mode & 0o777) == (True, 0o640)
    with pytest.raises(Failure, match="/none is not remembered"):
        remembered.drop("/none")


def test_each_comment_stays_above_its_entry(file, tmp_path):
    file.write_text(EDITED)
    agent = {"brain": "agent", "path": f"{tmp_path}/agent"}
    remembered.add("attach", agent | {"subdir": "wiki"})
    assert file.read_text() == EDITED.replace('"~/agent"\n', '"~/agent"\nsubdir = "wiki"\n')
    remembered.drop(f"{tmp_path}/team")
    assert file.read_text().startswith(
        '# My brains, café\nformat = 1\n\n# Work\n  # url = "https://old.example"\n\n'
        "# The agent's\n[[attach]]\n"
    )


def test_entries_that_are_added_at_once_are_all_kept(file):
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda n: remembered.add("mount", {"brain": "b", "path": f"/{n}"}), range(6)))
    assert sorted(entry.path for entry in remembered.load()[0]) == [f"/{n}" for n in range(6)]
    assert tomllib.loads(file.read_text())["format"] == 1


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("read_only", "readonly", "23: the key 'readonly' is unknown; did you mean read_only?"),
        ("= true", '= "hunter2"', "23: read_only must be true or false"),
        ("read_only = true", 'token = "hunter2"', "23: the key 'token' is unknown; put the token"),
        ("//brains", "//me:hunter2@brains", "9: url must be a URL in quotes, with no password"),
        ('"noshare",', "1,", "10: options must be a list"),
        ('"~/agent"', '"agent"', "17: path must be a path in quotes that starts with / or ~/"),
        ('"~/diary"', '"./diary"', "21: brain must be"),
        ('"~/agent"', '"~/team/"', "17: the entry at line 5 has this path too"),
        ('"~/agent"', '"~/caf\udce9"', "17: path is not in UTF-8"),
        ('brain = "agent"', "", "15: this entry has no brain"),
        ("[[attach]]", "[attach]", "15: each entry starts with [[mount]] or [[attach]]"),
    ],
)
def test_a_mistake_in_an_entry_has_its_line_and_leaves_the_others(file, right, wrong, message):
    file.write_text(EDITED.replace(right, wrong), errors="surrogateescape")
    entries, (mistake,) = remembered.load()
    assert mistake.startswith(f"{file}, line {message}")
    assert (len(entries), "hunter2" in mistake) == (2, False)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("format = 1", "novel = 1\nformat = 2", "3: it has format 2, from a newer brainfs"),
        ("format = 1", 'format = "1"', "2: format must be 1"),
        ("format = 1", 'brain = "b"', "2: 'brain' is outside any entry"),
        ('"agent"', "agent", "16: this is not TOML"),
        ('"agent"', '"""agent', "16: this is not TOML: a quote or a bracket is never closed"),
        ('path = "~/agent"', 'brain = "twice"', "17: this is not TOML"),
        ('path = "~/agent"', "token hunter2", "17: this is not TOML: Invalid key"),
        ("[[attach]]", "[[attach]", "15: this is not TOML"),
        ("  ]\n", "", "10: this is not TOML"),
    ],
)
def test_a_file_that_cannot_be_read_is_left_as_it_is(file, right, wrong, message):
    file.write_text(text := EDITED.replace(right, wrong))
    entries, (mistake,) = remembered.load()
    assert (entries, mistake.startswith(f"{file}, line {message}")) == ([], True), mistake
    assert "hunter2" not in mistake
    with pytest.raises(Failure, match=message):
        remembered.add("mount", {"brain": "b", "path": "/new"})
    assert file.read_text() == text


@pytest.fixture
def saved(file, monkeypatch):
    """What `mount NAME mnt -o OPTIONS --remember` writes, without the mount."""

    def save(name, extra="", **variables):
        monkeypatch.setattr("os.environ", clean_env(HOME=file.parents[2], no_proxy="") | variables)
        given = options.parse([extra])
        plan = launch.plan_of(name, "mnt", given, None, False)
        remember.prepare(plan, given, *launch.place_of(name, given))()
        (entry,), mistakes = remembered.load()
        assert (entry.table.values.pop("path"), mistakes) == ("~/mnt", [])
        return entry.table.values

    return save


def test_what_came_from_the_shell_is_written_out(saved, tmp_path):
    (tmp_path / "token").write_text("hunter2")
    variables = {"JB_ENDPOINT": "https://brains.example/", "SSL_CERT_FILE": "ca.pem"}
    extra = "token_file=token,create,adopt,ro,subdir=wiki/,cache_size=2G,nofail"
    assert saved("b", extra, **variables, https_proxy="gate.example:3128", JB_TOKEN="other") == {
        "brain": "b",
        "url": "https://brains.example",
        "token_file": "~/token",
        "subdir": "wiki",
        "read_only": True,
        "options": ["cache_size=2G"],
        "ca_file": "~/ca.pem",
        "proxy": "gate.example:3128",
    }
    local = saved("b", JB_HOME="jb", XDG_STATE_HOME="/state", SSL_CERT_FILE="ca.pem")
    assert local == {"brain": "b", "home": "~/jb", "state_home": "/state"}


def test_no_secret_is_written(saved, file, capsys):
    url = "url=https://brains.example"
    with pytest.raises(Failure, match="only in JB_TOKEN; put it in a file"):
        saved("b", url, JB_TOKEN="hunter2")
    assert not file.exists()
    key = {"AWS_ACCESS_KEY_ID": "GK1", "AWS_SECRET_ACCESS_KEY": "hunter2", "AWS_REGION": "eu"}
    values = saved("k2v://c/b", f"{url}:1,{url}:2", **key, https_proxy="me:hunter2@gate.example")
    urls = ["https://brains.example:1", "https://brains.example:2"]
    assert values == {"brain": "k2v://c/b", "url": urls, "region": "eu"}
    said = capsys.readouterr().err
    assert ["Garage's key" in said, "a proxy with a password" in said] == [True, True]
    assert "hunter2" not in said + file.read_text()


def test_a_token_that_is_handed_over_once_is_refused(saved, tmp_path):
    (tmp_path / "token").write_text("hunter2")
    with open("token") as token, pytest.raises(Failure, match="is there next time"):
        saved("b", f"url=https://brains.example,token_file=/dev/fd/{token.fileno()}")
