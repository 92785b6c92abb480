"""A folder whose brain is on a real git host, over ssh and over HTTP."""

import pytest

from tests.support.folders import Attached
from tests.support.git_hosts import PLAIN_GIT, HttpHost, Repository, SshHost, git

PASSWORD = "open-sesame-4711"


@pytest.fixture
def repository(tmp_path):
    repository = Repository(tmp_path / "host")
    repository.put("theirs.md", b"by hand\n")
    return repository


@pytest.fixture(scope="module")
def ssh(tmp_path_factory):
    with SshHost(tmp_path_factory.mktemp("sshd")) as host:
        yield host


@pytest.fixture
def http(repository):
    with HttpHost(repository.bare.parent, f"pat:{PASSWORD}") as host:
        yield host


@pytest.fixture
def folder_of(tmp_path):
    """Makes a folder that has a note."""
    made = []

    def make(source, env):
        made.append(Attached(tmp_path / f"f{len(made)}", source, env=env))
        made[-1].put("mine.md", b"mine\n")
        return made[-1]

    yield make
    for folder in made:
        folder.close()


@pytest.fixture
def over_ssh(repository, ssh, folder_of, tmp_path):
    return folder_of(f"git+{ssh.url(repository)}", ssh.set_up(tmp_path))


@pytest.fixture
def over_http(http, folder_of, tmp_path):
    """The password comes from the user's credential helper."""
    (tmp_path / "passwords").write_text(http.url.replace("//", f"//pat:{PASSWORD}@") + "\n")
    (tmp_path / "config").write_text(f"[credential]\nhelper = store --file {tmp_path}/passwords\n")
    env = PLAIN_GIT | {"GIT_CONFIG_GLOBAL": tmp_path / "config"}
    return folder_of(f"git+{http.url}/memory.git", env)


def gets_in_step(folder, repository):
    result = folder.once()
    assert folder.files() == repository.files() == {"mine.md": b"mine\n", "theirs.md": b"by hand\n"}
    return result.stdout + result.stderr


def complaint(folder):
    result = folder.once(code=1)
    assert folder.files()["mine.md"] == b"mine\n"
    return result.stdout + result.stderr


def test_the_form_that_people_paste_works(repository, ssh, folder_of, tmp_path):
    user = ssh.url(repository).removeprefix("ssh://").partition("@")[0]
    gets_in_step(folder_of(f"{user}@githost:{repository.bare}", ssh.set_up(tmp_path)), repository)


def test_a_missing_key_is_named(over_ssh, repository, ssh, tmp_path):
    ssh.set_up(tmp_path, key="other")
    assert "publickey" in complaint(over_ssh)
    ssh.set_up(tmp_path)
    gets_in_step(over_ssh, repository)


@pytest.mark.parametrize("known", [None, "other"], ids=["unknown", "changed"])
def test_a_host_key_is_not_taken_on_trust(over_ssh, repository, ssh, tmp_path, known):
    ssh.set_up(tmp_path, known=known)
    before = (tmp_path / "known_hosts").read_text()
    assert "host key" in complaint(over_ssh).lower()
    assert (tmp_path / "known_hosts").read_text() == before
    assert "mine.md" not in repository.files()


def test_a_missing_password_is_not_asked_for(over_http, tmp_path):
    (tmp_path / "passwords").write_text("")
    assert "credential" in complaint(over_http).lower()


@pytest.mark.parametrize("is_right", [True, False], ids=["right", "wrong"])
def test_a_password_in_the_url_is_never_shown_or_kept(http, repository, folder_of, is_right):
    url = http.url.replace("//", f"//pat:{PASSWORD}{'' if is_right else 'x'}@")
    folder = folder_of(f"git+{url}/memory.git", PLAIN_GIT)
    said = gets_in_step(folder, repository) if is_right else complaint(folder)
    assert is_right or "authentication failed" in said.lower()
    assert PASSWORD not in said
    files = [file for file in folder.path.parent.parent.rglob("*") if file.is_file()]
    assert [file for file in files if PASSWORD.encode() in file.read_bytes()] == []


def test_a_wrong_repository_is_named(over_http):
    over_http.source = over_http.source.replace("memory", "memoir")
    said = complaint(over_http)
    assert "memoir" in said and "no such repository" in said and "JB_TOKEN" not in said


def test_a_hook_s_refusal_is_passed_on_and_loses_nothing(over_http, repository):
    repository.hook("echo 'No notes on Sundays.' >&2; exit 1")
    assert "No notes on Sundays." in complaint(over_http)
    repository.hook("exit 0")
    gets_in_step(over_http, repository)


def test_a_protected_branch_is_named_and_loses_nothing(over_ssh, repository):
    repository.hook("echo 'GH006: Protected branch update failed for refs/heads/main.'; exit 1")
    assert "Protected branch" in complaint(over_ssh)
    repository.hook("exit 0")
    gets_in_step(over_ssh, repository)


def test_a_push_whose_reply_is_lost_lands_once(over_http, http, repository):
    gets_in_step(over_http, repository)
    next_push = http.pushes + 1
    http.loses_reply = lambda: http.pushes == next_push
    over_http.put("mine.md", b"mine\nmore\n")
    before = len(repository.subjects())
    over_http.once()
    assert http.pushes >= next_push and len(repository.subjects()) == before + 1
    assert git(repository.bare, "show", "main:mine.md").stdout == b"mine\nmore\n"
    assert over_http.files() == repository.files()
