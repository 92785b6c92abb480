"""Mounts and folders whose brain is in git, through the commands. Real git is the remote."""

import re
import socket
import time

import pytest

from tests.support import backends
from tests.support.folders import Attached
from tests.support.mounts import brainfs, complaint, doctor, sh
from tests.support.servers import wait_for


@pytest.fixture
def git(tmp_path):
    """Git knows nothing of this machine's user, and takes two other addresses for the remote."""
    backend = backends.on_git(tmp_path)
    (tmp_path / "gitconfig").write_text(
        f'[url "{backend.brain.url}"]\n' + "".join(f"insteadOf = {url}\n" for url in PASTED)
    )
    backend.env = {
        "GIT_CONFIG_GLOBAL": tmp_path / "gitconfig",
        "GIT_SSH_COMMAND": "false",
        "XDG_CONFIG_HOME": tmp_path / "config",
    }
    return backend


PASTED = ["git@localhost:me/memory.git", "https://localhost/me/memory.git"]
WITH_PASSWORD = "https://ann:hunter2@localhost/me/memory.git"


@pytest.fixture
def folder_of(git, mount_of):
    """A folder that exists, and is not attached yet."""

    def make(*arguments, source=None):
        folder = mount_of(git, *arguments, kind=Attached, start=False)
        folder.source = source or folder.source
        folder.path.mkdir(parents=True)
        return folder

    return make


def succeeded(result):
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_an_empty_repository_takes_a_folder_and_another_machine_joins(git, folder_of):
    first, second = folder_of(), folder_of()
    first.put("notes/a.md", b"a\r\n")
    first.once()
    assert git.brain.files() == {"notes/a.md": b"a\r\n"}
    assert (first.state / "git").is_dir()
    second.put("b.md", b"b\n")
    second.once()
    first.once()
    both = {"notes/a.md": b"a\r\n", "b.md": b"b\n"}
    assert first.files() == second.files() == git.brain.files() == both


def test_a_clone_is_attached_as_it_is(git, folder_of):
    git.brain.put("a.md", b"a\n")
    folder = folder_of()
    folder.sh(f"git clone -q {git.brain.url} .; echo b >b.md; chmod +x b.md; ln -s a.md link")
    folder.once()
    listing = git.brain.git("ls-tree", "-r", "--format=%(objectmode) %(path)", "main")
    assert listing == b"100644 a.md\n100755 b.md\n120000 link\n"


def test_a_mount_and_a_push_by_hand_edit_one_note(git, mount_of):
    git.brain.put("plan.md", b"one\n\ntwo\n\nthree\n")
    mount = mount_of(git)
    assert mount.started.stdout.count("memory.git") == 1
    before = (mount / "plan.md").read_bytes()
    git.brain.put("plan.md", before.replace(b"one", b"ONE"))
    (mount / "plan.md").write_bytes(before.replace(b"three", b"THREE"))
    mount.sync()
    assert git.brain.get("plan.md") == (mount / "plan.md").read_bytes() == b"ONE\n\ntwo\n\nTHREE\n"


def test_sync_fetches_at_once(git, mount_of, folder_of):
    git.source = PASTED[0]  # A host is looked at far less often than a folder.
    for one in (mount_of(git), folder_of().start()):
        git.brain.put("a.md", fresh := str(one.path).encode())
        succeeded(one.run("sync"))
        assert (one / "a.md").read_bytes() == fresh


@pytest.mark.parametrize("url", PASTED)
def test_a_pasted_address_is_the_same_brain_with_or_without_the_prefix(git, folder_of, url):
    git.brain.put("a.md", b"a\n")
    folder = folder_of()
    for source in (url, f"git+{url}"):
        succeeded(folder.brainfs("attach", source, folder.path, "--once"))
    assert folder.files() == {"a.md": b"a\n"}
    assert len(list(folder.path.parent.parent.glob("xdg-state/brainfs/*/journal.db"))) == 1


def test_a_branch_and_a_subdir(git, folder_of):
    git.brain.put("web/main.md", b"main\n")
    git.brain.commit(lambda: {"web/a.md": b"a\n", "other.md": b"o\n"}, branch="team/notes")
    folder = folder_of("--branch", "team/notes", "--subdir", "web")
    folder.put("b.md", b"b\n")
    folder.once()
    assert folder.files() == {"a.md": b"a\n", "b.md": b"b\n"}
    assert set(git.brain.files("team/notes")) == {"web/a.md", "web/b.md", "other.md"}
    assert git.brain.paths() == ["web/main.md"]


def test_a_branch_is_made_only_on_request(git, folder_of):
    git.brain.put("a.md", b"a\n")
    folder = folder_of("--branch", "new")
    folder.put("b.md", b"b\n")
    assert "new" in folder.once(code=1).stderr
    assert "b.md" in folder.once("--create", "--dry-run").stdout
    assert git.brain.git("branch", "--list", "new") == b""
    folder.once("--create")
    assert git.brain.files("new") == {"b.md": b"b\n"}


@pytest.mark.parametrize("option", ["--dry-run", "--read-only"])
def test_nothing_is_pushed(git, folder_of, option):
    git.brain.put("a.md", b"a\n")
    folder, refs = folder_of(), git.brain.git("show-ref")
    folder.put("b.md", b"b\n")
    result = folder.brainfs(*folder.command(), "--once", option)
    assert git.brain.git("show-ref") == refs
    if option == "--dry-run":
        assert "a.md" in succeeded(result) and not folder.state.exists()
    assert (folder / "a.md").exists() == (option == "--read-only")


def test_offline_changes_queue_and_the_advice_sends_them(git, mount_of, tmp_path):
    git.brain.put("a.md", b"a\n", branch="notes")
    git.source = PASTED[0]
    mount = mount_of(git, "--branch", "notes")
    mount.expected_warnings.append("memory.git")
    succeeded(mount.run("fetch"))
    mount.unmount()
    (tmp_path / "gitconfig").rename(tmp_path / "away")
    assert "offline" in mount.start().started.stdout
    (mount / "b.md").write_bytes((mount / "a.md").read_bytes())
    wait_for(lambda: mount.status()["pending"])
    mount.close()
    (tmp_path / "away").rename(tmp_path / "gitconfig")
    advice = re.search(r"To send them, run: (.*)", doctor(env=mount.env).stdout)[1]
    sh(advice, tmp_path, **mount.env)
    assert git.brain.files("notes") == {"a.md": b"a\n", "b.md": b"a\n"}


def test_a_new_machine_has_the_authors_and_times_of_the_commits(git, folder_of):
    then = int(time.time()) - 7200
    git.brain.put("plan.md", b"one\n", author="ann", when=then)
    git.brain.append("plan.md", b"two\n", author="scout", when=then + 60)
    git.brain.append("plan.md", b"three\n", author="ann", when=then + 120)
    folder = folder_of()
    folder.env["TZ"] = "UTC"
    folder.once()
    log = succeeded(folder.run("log")).splitlines()
    assert [re.search(r"\((\w+): ", line)[1] for line in log] == ["ann", "scout", "ann"]
    assert time.strftime("%F %T", time.gmtime(then + 60)) in log[1]
    blame = succeeded(folder.brainfs("blame", folder / "plan.md")).splitlines()
    assert ["scout" in line for line in blame] == [False, True, False]
    assert "\n+two\n" in succeeded(folder.run("diff", "--by", "scout"))
    succeeded(folder.run("restore", "--by", "scout"))
    assert git.brain.files() == folder.files() == {"plan.md": b"one\nthree\n"}


@pytest.mark.parametrize("is_attached_before", [False, True])
@pytest.mark.parametrize("merge", ["git merge side", "git checkout side; git pull origin main"])
def test_a_merge_leaves_each_line_to_its_author(git, folder_of, merge, is_attached_before):
    git.brain.put("p.md", b"1\n2\n3\n4\n5\n6\n", author="Ann", when=int(time.time()) - 600)
    clone, folder = folder_of(), folder_of()
    clone.sh(f"""set -e; git clone -q {git.brain.url} .
        git config user.name Ann; git config user.email a@localhost; git config pull.rebase false
        by() {{ git add .; GIT_COMMITTER_DATE="$(($(date +%s) - $2)) +0000" \\
            git commit -m edit --author "$1 <a@localhost>"; }}
        git checkout -b side; sed -i.bak s/1/one/ p.md; rm p.md.bak; echo c >q.md; by Carol 500
        echo e >>q.md; by Eve 400
        git checkout main; sed -i.bak s/6/six/ p.md; rm p.md.bak; by Dan 300; git push""")
    if is_attached_before:
        folder.once()
    clone.sh(f"{merge} --no-edit && git push origin HEAD:main")
    folder.once()
    for name, authors in {"p.md": ["Carol", *["Ann"] * 4, "Dan"], "q.md": ["Carol", "Eve"]}.items():
        blame = succeeded(folder.brainfs("blame", folder / name))
        assert re.findall("Ann|Carol|Dan|Eve", blame) == authors
    diff = succeeded(folder.run("diff", "--by", "Dan"))
    assert re.findall(r"(?m)^[-+]\w+$", diff) == ["-6", "+six"]
    succeeded(folder.brainfs("restore", "--by", "Carol", folder / "p.md"))
    assert git.brain.get("p.md") == b"1\n2\n3\n4\n5\nsix\n"


def test_forget_says_that_git_still_has_it(git, folder_of):
    git.brain.put("keys.md", b"the key is correct-horse-battery\n")
    folder = folder_of().start()
    (folder.path.parent / "text").write_text("correct-horse-battery")
    for command in ("forget --text <../text", "forget keys.md"):
        result = sh(f"brainfs {command}", folder.path, check=False, **folder.env)
        assert result.returncode == 1 and "git still has" in result.stderr, result.stderr
    assert b"horse" not in git.brain.get("keys.md")


def test_a_remembered_folder_comes_up_on_its_branch(git, folder_of):
    git.brain.put("a.md", b"a\n", branch="notes")
    folder = folder_of("--branch", "notes", "--remember", source=PASTED[0]).start()
    folder.detach()
    folder.put("b.md", b"b\n")
    succeeded(brainfs("up", env=folder.env))
    folder.follow(folder.status()["pid"])
    assert git.brain.files("notes") == {"a.md": b"a\n", "b.md": b"b\n"}


def test_a_password_is_neither_shown_nor_kept(git, folder_of, tmp_path):
    folder = folder_of("--remember", "--debug", source=WITH_PASSWORD)
    folder.put("a.md", b"a\n")
    said = [folder.start().started, folder.run("status"), folder.run("status", "--json")]
    said.append(doctor(WITH_PASSWORD, env=folder.env))
    folder.detach()
    assert "password are not remembered" in said[0].stderr and git.brain.paths() == ["a.md"]
    for password in ("hunter2", "hunter2#x", "hunter2/x"):
        with socket.socket() as deaf:
            deaf.bind(("127.0.0.1", 0))
            wrong = f"git+https://ann:{password}@127.0.0.1:{deaf.getsockname()[1]}/memory.git"
            said.append(folder.brainfs("attach", wrong, tmp_path / "other"))
        assert said[-1].returncode == 1
    assert not [result for result in said if "hunter2" in result.stdout + result.stderr]
    kept = [path for path in tmp_path.rglob("*") if path.name != "gitconfig"]
    assert not [
        p for p in kept if "hunter2" in p.name or (p.is_file() and b"hunter2" in p.read_bytes())
    ]


def test_doctor(git, folder_of):
    git.brain.put("a.conflict-host-20260101T000000Z.md", b"a\n")
    env = folder_of().env
    found = doctor(git.source, env=env).stdout
    assert f"ok    {git.brain.url} answers" in found and "1 unresolved conflict" in found
    missing = doctor(git.source, "--branch", "nowhere", env=env)
    assert missing.returncode == 1 and re.search("FAIL .*nowhere", missing.stdout)


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("notes ~/f --branch main", 2, "only for a brain in git"),
        ("GIT#a ~/f --branch b", 2, "either after # or with --branch"),
        ("GIT ~/f --branch=", 1, "name is empty"),
        ("GIT ~/f --url nowhere", 1, "takes no --url"),
        ("GIT ~", 1, "is inside the attached folder"),
        ("GIT ~/top/memory.git/f", 1, "is inside the brain"),
        ("https://localhost/me/memory ~/f", 1, "put git+ before"),
    ],
)
def test_a_mistake_is_named(folder_of, tmp_path, arguments, code, cause):
    source = backends.on_git(tmp_path / "home/top").source
    words = arguments.replace("GIT", source).replace("~", str(tmp_path / "home")).split()
    assert cause in complaint("attach", "--once", *words, env=folder_of().env, code=code)
