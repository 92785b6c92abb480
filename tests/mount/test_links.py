"""Symlinks, executable bits and empty folders, shared between mounts."""

import contextlib
import errno
import json
import os

import pytest

from brainfs.stores.paths import SIDECAR
from tests.mount.test_watchers import watching
from tests.support import backends
from tests.support.mounts import sh, tree
from tests.support.servers import wait_for

SURVEY = r"""find . -mindepth 1 -printf '%y %p %l ' \
    \( -type f -perm -u+x -printf x -o -true \) -printf '\n' | sort"""
GIT = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_AUTHOR_NAME": "t", "GIT_COMMITTER_NAME": "t"}
GIT |= {"EMAIL": "t@example.invalid"}


def agree(*mounts):
    """Settle, and wait until all show the same."""
    for mount in mounts:
        mount.sync()
    expected = mounts[0].sh(SURVEY).stdout
    for mount in mounts[1:]:
        with contextlib.suppress(AssertionError):
            wait_for(lambda m=mount: m.sh(SURVEY, check=False).stdout == expected, interval=0.1)
        assert mount.sh(SURVEY).stdout.splitlines() == expected.splitlines()
    return expected


def fact(path, kind, target="", time=1):
    line = {"format": 1, "path": path, "kind": kind, "time": time, "target": target}
    return json.dumps(line).encode() + b"\n"


def test_they_reach_another_mount_follow_moves_and_leave_nothing(backend, mount, mount_of, brain):
    other = mount_of(backend)
    mount.sh("mkdir d; echo a >d/AGENTS.md")
    agree(mount, other)
    assert brain.get(SIDECAR) is None
    mount.sh(
        r"""cd d; ln -s AGENTS.md CLAUDE.md; ln -s $'missing \xff%41' odd; mkdir -p e/f
        printf '#!/bin/sh\necho ran\n' >run; chmod +x run"""
    )
    assert "l ./d/CLAUDE.md AGENTS.md" in agree(mount, other)
    assert other.sh("cat d/CLAUDE.md; d/run").stdout == "a\nran\n"
    other.sh("mv d moved; cd moved; mv run e/; rm odd; ln -sf e/run CLAUDE.md; rmdir e/f")
    agree(other, mount)
    assert mount.remount().sh("moved/CLAUDE.md; ls -A . moved/e").stdout == (
        "ran\n.:\nmoved\n\nmoved/e:\nrun\n"
    )
    mount.sh("cd moved; rm CLAUDE.md; echo file >CLAUDE.md; chmod -x e/run")
    agree(mount, other)
    assert brain.get(SIDECAR) is None


def test_git_is_clean_on_both_mounts(backend, mount, mount_of, tmp_path):
    (origin := tmp_path / "origin").mkdir()
    sh(
        """git init -q -b main; mkdir bin; echo a >AGENTS.md; ln -s AGENTS.md CLAUDE.md
        printf '#!/bin/sh\\n' >bin/run; chmod +x bin/run; ln -s ../AGENTS.md bin/up; ln -s bin tools
        git add .; git commit -qm one""",
        origin,
        **GIT,
    )
    other = mount_of(backend)
    check = "cd repo; git fsck --strict 2>&1; git status --porcelain; git log --format=%s"
    commit = "echo x >>bin/run; git commit -qam two; git gc -q"
    mount.sh(f'git clone -q "$ORIGIN" repo; cd repo; {commit}', ORIGIN=origin, **GIT)
    agree(mount, other)
    assert other.sh(check, **GIT).stdout == mount.sh(check, **GIT).stdout == "two\none\n"
    agree(other, mount)
    other.sh(f"cd repo; {commit}; git ls-files -s bin/run | grep -q ^100755", **GIT)
    agree(other, mount)
    assert mount.sh(check, **GIT).stdout == "two\ntwo\none\n"


@pytest.mark.parametrize("flags", ["", "--bare"])
def test_a_repository_that_was_packed_on_the_servers_disk(via, remote, server, tmp_path, flags):
    sh("git init -q src; cd src; echo >f; git add f; git commit -qm one", tmp_path, **GIT)
    disk = server.root / "brains" / remote.name
    sh(
        f'git clone -q {flags} "$SRC" r; git -C r remote remove origin; git -C r gc -q',
        disk,
        SRC=tmp_path / "src",
        **GIT,
    )
    mount = via("-o", "noshare")
    assert mount.sh("git -C r log --format=%s; cp -r r s; rm -r r; ls", **GIT).stdout == "one\ns\n"


@pytest.mark.parametrize(
    "backend", ["memory-serve", "brainfs-serve", "local", *backends.K2V_KINDS[-1:]], indirect=True
)
def test_a_venv_and_an_npm_command_work(mount, tmp_path):
    sh(
        """mkdir pkg; cd pkg
        echo '{"name": "hi", "version": "1.0.0", "bin": "hi.js"}' >package.json
        printf '#!/usr/bin/env node\\nconsole.log("hi")\\n' >hi.js; npm pack --silent""",
        tmp_path,
        npm_config_cache=tmp_path / "cache",
    )
    result = mount.sh(
        """python3 -m venv --without-pip v; v/bin/python -c 'import sys; print(sys.prefix[-2:])'
        echo {} >package.json; npm install --offline --silent --no-audit "$PKG"
        node_modules/.bin/hi""",
        PKG=tmp_path / "pkg" / "hi-1.0.0.tgz",
        npm_config_cache=tmp_path / "cache",
    )
    assert result.stdout == "/v\nhi\n"
    assert (
        mount.remount().sh("v/bin/python -c 'print(1)'; node_modules/.bin/hi").stdout == "1\nhi\n"
    )


def test_two_mounts_write_at_once_and_the_file_stays_small(backend, mount, mount_of, brain):
    other = mount_of(backend)
    mount.sh(
        """churn() { for i in $(seq 60); do ln -sfn $i $1; sync .; done; ln -s $1 $1-too; }
        churn a & (cd "$B"; churn b); wait $!""",
        B=other.path,
    )
    other.sync()
    wait_for(lambda: len(os.listdir(mount.path)) == 4 and os.readlink(mount / "b") == "60")
    assert agree(mount, other) == "l ./a 60 \nl ./a-too a \nl ./b 60 \nl ./b-too b \n"
    assert (brain.get(SIDECAR) or b"").count(b"\n") < 60


def test_what_agents_do(via, remote):
    mount = via()
    mount.sh(
        "echo 1 >run; echo 1 >gone; chmod +x run gone; ln -s run link; "
        "mkdir d; ln -s f d/l; echo >d/f"
    )
    mount.sync()
    listed = remote.http.get("/documents", params={"dir": "", "recursive": "true"}).json()["items"]
    assert SIDECAR not in [item["path"] for item in listed]
    remote.put("run", b"new")
    remote.put("link", b"real")
    remote.delete("gone")
    remote.rename("d", "e")
    expected = "d ./e  \nf ./e/f  \nf ./link  \nf ./run  x\nl ./e/l f \n"
    wait_for(lambda: mount.sh(SURVEY, check=False).stdout == expected)
    withdrawn = [b'"path":"%b","kind":"none"' % path for path in (b"link", b"gone", b"d/l")]
    wait_for(lambda: all(line in remote.get(SIDECAR) for line in withdrawn))
    remote.delete("link")
    remote.put("gone", b"not a script")
    wait_for(lambda: (mount / "gone").exists() and not os.path.lexists(mount / "link"))
    assert not os.access(mount / "gone", os.X_OK)


def test_damage_hides_no_file(via):
    lines = [
        b"\xff not json\n",
        fact("f", "link", "elsewhere"),
        fact("d", "link", "elsewhere"),
        fact("f/below", "folder"),
        fact("../out", "folder"),
        fact("good", "link", "f"),
        b'{"format": 2, "path": "new", "kind": "hologram"}\n',
        fact("cut", "link", "f")[:30],
    ]
    mount = via(**{"f": b"1", "d/g": b"2", SIDECAR: b"".join(lines)})
    mount.expected_warnings.append("newer brainfs")
    mount.sh("ln -s d mine; sync .")
    assert mount.remount().sh("ls -A; cat f d/g good mine/g").stdout == "d\nf\ngood\nmine\n1212"
    assert "upgrade" in mount.log()


def test_noshare_keeps_them_on_one_mount(via, remote):
    mount, other = via("-o", "noshare"), via()
    mount.sh("echo x >f; chmod +x f; ln -s f l; mkdir e")
    mount.remount()
    assert mount.sh(SURVEY).stdout == "d ./e  \nf ./f  x\nl ./l f \n"
    wait_for(lambda: other.sh(SURVEY).stdout == "f ./f  \n")
    assert remote.get(SIDECAR) is None


def test_they_are_journalled_with_their_change(via, proxy):
    mount = via()
    proxy.stop()
    mount.sh("echo x >f; chmod +x f; ln -s f l; mkdir e; mv f g")
    mount.kill()
    proxy.start()
    assert agree(mount.start(), via()) == "d ./e  \nf ./g  x\nl ./l f \n"


def test_a_mount_of_the_last_release_keeps_working(via, proxied, mount_of, release):
    mount, old = via(), mount_of(proxied, start=False)
    old.env |= release
    old.start()
    mount.sh("echo x >f; chmod +x f; ln -s f l; mkdir e; sync .")
    wait_for((old / "f").exists)
    old.sh("echo y >>f; echo z >g; sync .")
    wait_for(lambda: tree(mount.path) == {"f": b"x\ny\n", "l": b"x\ny\n", "g": b"z\n"})
    assert os.access(mount / "f", os.X_OK)


def test_a_link_from_elsewhere_never_leads_out(backend, mount, mount_of, tmp_path):
    other = mount_of(backend)
    (tmp_path / "secret").write_text("s")
    (other.path.parent / "f").write_text("beside the mount")
    other.sh(
        'ln -s "$S" theirs; mkdir own; ln -s "$S" own/out; ln -s sub/../f via; mkdir sub',
        S=tmp_path / "secret",
    )
    agree_names = lambda: os.path.islink(mount / "via")  # noqa: E731
    other.sync()
    wait_for(agree_names)
    mount.sh(
        """echo inside >f; mkdir -p a/b; ln -s "$S" absolute; ln -s ../f up; ln -s . here
        ln -s here/../f through; ln -s theirs chain; ln -s own folder; ln -s ../../f a/b/fine
        rmdir sub; ln -s . sub; cat absolute; sync .""",
        S=tmp_path / "secret",
    )
    wait_for(lambda: os.path.islink(other / "sub") and (other / "a/b/fine").exists())
    assert other.sh("cat theirs own/out a/b/fine").stdout == "ssinside\n"
    other.sh("mv a/b b")
    for name in ("absolute", "up", "through", "chain", "folder/out", "b/fine", "via"):
        for flags in (os.O_RDONLY, os.O_WRONLY | os.O_CREAT):
            with pytest.raises(OSError) as caught:
                os.open(other / name, flags)
            assert caught.value.errno == errno.EACCES, name
    assert other.remount().sh("cat theirs; ! cat b/fine; rm absolute").stdout == "s"


def test_serve_follows_no_link(own_server, tmp_path):
    brain = own_server.new_brain()
    (tmp_path / "secret").write_text("s")
    sh(
        'ln -s "$T/secret" file; ln -s "$T" folder',
        own_server.root / "brains" / brain.name,
        T=tmp_path,
    )
    assert (brain.get("file"), brain.get("folder/secret"), brain.paths()) == (None, None, [])


@pytest.mark.parametrize("backend", ["memory-serve", "brainfs-serve", "local"], indirect=True)
def test_a_folder_keeps_its_identity_while_it_is_used(mount, brain, tmp_path):
    for folder in ("stood", "watched", "unused"):
        brain.put(f"{folder}/f", b"x")
    wait_for(lambda: len(tree(mount.path)) == 3)
    standing = os.open(mount / "stood", os.O_PATH)
    try:
        with watching(tmp_path, mount / "watched") as heard:
            # A walk would be a use of "unused", so none begins until that has been emptied.
            for folder in ("unused", "stood", "watched"):
                brain.delete(f"{folder}/f")
            wait_for(lambda: "DELETE f" in heard() and not tree(mount.path))
            wait_for(lambda: {"stood", "watched"} <= set(os.listdir(mount.path)))
            os.close(os.open("g", os.O_CREAT | os.O_WRONLY, dir_fd=standing))
            brain.put("watched/again", b"x")
            wait_for(lambda: "CREATE again" in heard())
            assert "DELETE_SELF " not in heard()
            assert os.fstat(standing).st_ino == os.stat(mount / "stood").st_ino
    finally:
        os.close(standing)
    mount.sync()
    assert brain.paths() == ["stood/g", "watched/again"]
    assert (mount / "unused").exists() == isinstance(brain, backends.DiskBrain)


def test_a_touch_does_not_pin_the_executable_bit(via):
    mount, other = via(), via()
    mount.sh("echo x >run; chmod +x run")
    agree(mount, other)
    other.sh("touch run")
    mount.sh("chmod -x run")
    assert agree(mount, other) == "f ./run  \n"
