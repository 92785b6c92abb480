"""Times, modes, owners and special files behave as on ext4, and reach a local brain's disk."""

import os
import sqlite3
import stat
import time

import pytest

from tests.mount.test_links import GIT
from tests.support import backends
from tests.support.mounts import needs_root, sh
from tests.support.servers import Server, wait_for

TWO_KINDS = pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
LOCAL = pytest.mark.parametrize("backend", ["local"], indirect=True)
AS_NOBODY = "setpriv --reuid 65534 --regid 65534 --clear-groups"
SCRIPTS = {
    "one clock": """for i in $(seq 200); do
        echo x >src; touch stamp; [ ! src -nt stamp ]; echo y >src; [ ! stamp -nt src ]; done""",
    "times": """echo x >f; touch -d @1000 f; touch -m -d @2000 f; stat -c '%X %Y' f; sync .
        touch -a -d @3000 f; stat -c '%X %Y' f; [ $(stat -c %Z f) -gt 3000 ]
        ln -s f l; touch -h -d @4000 l; sync .; stat -c %Y l f""",
    "unlinked": """python3 -c "import os; d = os.open('f', os.O_CREAT | os.O_RDWR); os.unlink('f')
os.fchmod(d, 0o600); os.fchown(d, 5, 6); os.utime(d, (1, 2))
print(os.fstat(d)[3:9], os.fstat(d).st_mode)" """,
    "truncating read": """echo x >f
        python3 -c "import os; os.open('f', os.O_RDONLY | os.O_TRUNC)"; stat -c %s f""",
    "set-id bits": f"""for how in '>>' '>' '1<>'; do
            echo x >f; chmod 6777 f; echo y >>f; stat -c %a f
            {AS_NOBODY} sh -c "echo z $how f"; stat -c %a f
        done; chmod 6755 f; chown 5 f; stat -c %a f""",
    "group inheritance": """mkdir d; chgrp 7 d; chmod g+s d; mkdir d/e; echo >d/e/f; ln -s f d/l
        sync .; stat -c '%n %g %a' d/e d/e/f d/l""",
    "special files": """mkfifo -m 640 p; mknod c c 1 3
        python3 -c "import socket; socket.socket(1).bind('s')"
        echo through >p & cat p; sync .; mv p q; stat -c '%n %F %a %t:%T' q c s; rm s; ls""",
    "a removed folder": "mkdir d; cd d; rmdir ../d; stat -c %h .; ls; ! touch f 2>&1",
}


@needs_root
@TWO_KINDS
@pytest.mark.parametrize("name", SCRIPTS)
def test_as_on_a_local_disk(backend, mount_of, tmp_path, name):
    (tmp_path / "local").mkdir()
    mount = mount_of(backend, "-o", "allow_other")
    assert mount.sh(SCRIPTS[name]).stdout == sh(SCRIPTS[name], tmp_path / "local").stdout


@needs_root
@TWO_KINDS
def test_special_files_stay_on_one_mount_and_devices_are_inert(backend, mount, mount_of, brain):
    mount.sh("mkfifo p; mknod null c 1 3; ! cat null")
    assert mount.remount().sh("stat -c %F null p").stdout == "character special file\nfifo\n"
    assert (os.listdir(mount_of(backend).path), brain.paths()) == ([], [])


@TWO_KINDS
def test_ctime_shows_a_rewrite_that_hides_its_mtime(mount):
    result = mount.sh(
        """git init -q; echo aaa >f; touch -d @1000 f; git add f; git commit -qm one; sync .
        before=$(stat -c %z f); sleep 1.2; [ "$(stat -c %z f)" = "$before" ]
        echo bbb >f; touch -d @1000 f; sync .; git diff --name-only""",
        **GIT,
    )
    assert result.stdout == "f\n"


@pytest.mark.parametrize("backend", ["memory-serve", "brainfs-serve", "local"], indirect=True)
def test_a_path_can_be_nearly_path_max(backend, mount, mount_of):
    path = "/".join(["d" * 200] * 19)
    mount.sh(f"mkdir -p {path}; echo x >{path}/f; sync .")
    assert mount_of(backend).sh(f"cat {path}/f").stdout == "x\n"


@pytest.mark.parametrize("backend", ["memory-serve", "brainfs-serve", "local"], indirect=True)
def test_reading_a_database_from_a_second_mount_does_not_harm_the_first(backend, mount, mount_of):
    other = mount_of(backend)
    database = sqlite3.connect(mount / "m.db", isolation_level=None)
    try:
        database.executescript(
            "pragma journal_mode=wal; create table t(x); insert into t values (1)"
        )
        mount.sync()
        wait_for(
            lambda: (
                other.sh("stat -c %s m.db-wal", check=False).stdout
                == mount.sh("stat -c %s m.db-wal").stdout
            )
        )
        assert other.sh("sqlite3 m.db 'select * from t'").stdout == "1\n"
        assert "readonly" in other.sh("sqlite3 m.db 'insert into t values (9)'", check=False).stderr
        other.sync()
        database.execute("insert into t values (2)")
    finally:
        database.close()
    mount.sync()
    assert mount.sh("sqlite3 m.db 'select * from t'").stdout == "1\n2\n"
    wait_for(lambda: "m.db-wal" not in os.listdir(other.path))
    assert other.sh("sqlite3 m.db 'select * from t'; sync .").stdout == "1\n2\n"
    assert backend.brain.paths() == ["m.db"]


@LOCAL
def test_a_repository_on_disk_is_clean_and_survives_gc(backend, mount_of, brain):
    sh(
        """git init -q; echo a >f; ln -s f l; echo >run; chmod +x run; mkdir empty
        git add .; git commit -qm one; git tag v1""",
        brain.folder,
        **GIT,
    )
    mount = mount_of(backend)
    assert (
        mount.sh("git status --porcelain; git gc -q; sync .; ls", **GIT).stdout
        == "empty\nf\nl\nrun\n"
    )
    assert (
        sh("git fsck 2>&1; git status --porcelain; git tag", brain.folder, **GIT).stdout == "v1\n"
    )


@LOCAL
def test_only_folders_that_the_user_removes_go(mount, brain):
    mount.sh("mkdir kept gone; echo >kept/f; echo >gone/f; sync .; rm kept/f; rm -r gone; sync .")
    assert os.listdir(brain.folder) == ["kept"]
    sh("mkdir made; ln -s made link; chmod 700 kept; touch -d @1000 kept", brain.folder)
    wait_for(lambda: mount.sh("stat -c '%a %Y' kept; ls").stdout == "700 1000\nkept\nlink\nmade\n")


@needs_root
@LOCAL
def test_permissions_owners_and_extended_attributes_are_kept_on_disk(mount, brain):
    disk = brain.folder
    sh(
        "mkdir -m 700 d; for f in sed shell vim moved; do echo x >d/$f; done; "
        "chmod 640 d/*; chown -R 5:6 d",
        disk,
    )
    for path in ("d", "d/sed", "d/shell", "d/vim", "d/moved"):
        os.setxattr(disk / path, "user.note", b"kept")
    wait_for((mount / "d/moved").exists)
    mount.sh(
        """sed -i s/x/y/ d/sed; echo y >d/shell; vim -u NONE -es -c s/x/y/ -c wq d/vim; sync .
        mv d/moved d/edited; echo y >d/edited; mv d e
        echo x >chmod; sync chmod; chmod 600 chmod
        umask 077; echo x >umask; mkdir private; sync ."""
    )

    def describe(path):
        info = os.stat(disk / path)
        return stat.S_IMODE(info.st_mode), info.st_uid, info.st_gid, os.listxattr(disk / path)

    assert sorted(os.listdir(disk)) == ["chmod", "e", "private", "umask"]
    assert describe("e") == (0o700, 5, 6, ["user.note"])
    for name in ("sed", "shell", "vim", "edited"):
        assert describe(f"e/{name}") == (0o640, 5, 6, ["user.note"]), name
    assert [describe(name)[0] for name in ("chmod", "umask", "private")] == [0o600, 0o600, 0o700]


@LOCAL
def test_a_chmod_on_disk_is_no_conflict(mount, brain):
    brain.put("f", b"old")
    wait_for((mount / "f").exists)
    with open(mount / "f", "wb") as file:
        os.chmod(brain.folder / "f", 0o600)
        time.sleep(0.2)
        file.write(b"new")
    mount.sync()
    assert (brain.files(), stat.S_IMODE(os.stat(brain.folder / "f").st_mode)) == (
        {"f": b"new"},
        0o600,
    )


def test_a_server_beside_a_local_mount_never_misses_a_folder(tmp_path, mount_of):
    with Server(tmp_path / "home") as server:
        backend = backends.on_disk(server.root)
        mount, remote = mount_of(backend), server.brain("local")
        mount.sh("mkdir d")
        for number in range(30):
            mount.sh("echo x >d/ours; sync .; rm d/ours")
            remote.put("d/theirs", b"%d" % number)
            remote.delete("d/theirs")
        mount.sync()
        assert os.listdir(backend.brain.folder / "d") == []


@LOCAL
def test_what_the_last_release_kept_in_its_state_still_shows(backend, mount_of, release):
    mount = mount_of(backend, start=False)
    current, mount.env = mount.env, mount.env | release
    mount.start().sh("echo x >f; chmod 751 f; mkdir -m 700 empty; ln -s me@host .#f")
    mount.unmount()
    mount.env = current
    assert mount.start().sh("stat -c %a f empty; readlink .#f").stdout == "751\n700\nme@host\n"
