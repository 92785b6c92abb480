"""Real programs give on a mount what they give on a local disk, and the store gets the result."""

import os

import pytest

from tests.support.mounts import sh, tree

NOTES = r"""
mkdir -p wiki/go memory/global empty
printf 'alpha\nbeta\ngamma\n' > wiki/go/a.md
printf 'beta two\n' > 'wiki/b c.md'
printf '# index\n' > wiki/_index.md
seq 2000 > memory/global/MEMORY.md
printf '#!/bin/sh\necho ran\n' > run.sh; chmod 755 run.sh
"""
VIM = "vim -u NONE -N -n -es -i NONE --cmd 'set uc=1 swapfile dir=. backupskip= writebackup'"
EDIT = "-c '1s/a/A/' -c w -c 'normal odelta' -c wq wiki/go/a.md"
SCRIPTS = {
    "vim-rename": f"{VIM} -c 'set backupcopy=no' {EDIT}",
    "vim-copy": f"{VIM} -c 'set backupcopy=yes' {EDIT}",
    "sed": "sed -i s/beta/B/ wiki/go/a.md wiki/*.md run.sh; sed -i.bak 1d wiki/go/a.md; ./run.sh",
    "grep-find": "grep -rn beta . | sort; find . -name '*.md' -size -2 | sort; find . -empty",
    "cp-mv-rm": """
        cp -r wiki copy; cp -a memory kept; sync .; mv copy/go moved; mv wiki/_index.md moved/
        mv -n run.sh moved/a.md || true; mv memory empty/; sync .; rm -r wiki kept/global; ls -R
    """,
    "swap": "sync .; mv run.sh t; mv wiki/go/a.md run.sh; mv t wiki/go/a.md; cat run.sh",
    "tar": """
        touch -d 2020-01-02 wiki/go/a.md wiki/go; tar cf "$TMP/a.tar" wiki run.sh empty; mkdir x
        tar xf "$TMP/a.tar" -C x; sync .; tar df "$TMP/a.tar" -C x
        stat -c %Y x/wiki/go x/wiki/go/a.md
    """,
    "rsync": "rsync -a wiki/ d/; sync .; rsync -ai wiki/ d/; "
    "rm wiki/b*; rsync -a --delete wiki/ d/",
    "sqlite": """
        sqlite3 db 'create table t(x); insert into t values (1), (2)'
        sqlite3 db 'begin; insert into t select x + 2 from t; commit'
        sqlite3 db 'begin; delete from t; rollback'
        sqlite3 db 'pragma journal_mode=wal; insert into t values (9); select sum(x) from t'
        sqlite3 db 'pragma journal_mode=delete; pragma integrity_check; vacuum'
    """,
    "shell": """
        echo one >> log; echo two >> log; : > run.sh; truncate -s 3 wiki/go/a.md; sync .
        truncate -s 9 wiki/go/a.md; echo three >> log
        printf X | dd of=log bs=1 seek=1 conv=notrunc status=none
        (set -C; ! echo no > log) 2>&-; ! rmdir wiki 2>&1; ! mkdir log 2>&1
        od -c wiki/go/a.md; cat log
    """,
}
SURVEY = r"find . -mindepth 1 \( -type d -printf '%p %m\n' -o -printf '%p %m %s\n' \) | sort"


@pytest.mark.parametrize("name", SCRIPTS)
def test_program(name, mount, brain, tmp_path):
    local = tmp_path / "local"
    local.mkdir()
    script = f"{NOTES}\nsync .\n{SCRIPTS[name]}\n{SURVEY}"
    expected = sh(script, local, TMP=tmp_path)
    actual = mount.sh(script, TMP=tmp_path)
    assert (actual.stdout, actual.stderr) == (expected.stdout, expected.stderr)
    assert tree(mount.path) == tree(local)
    mount.sync()
    assert brain.files() == tree(local)


def test_git_is_clean_after_each_step_and_a_remount(mount, mount_of, backend, tmp_path):
    git = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_AUTHOR_NAME": "t", "GIT_COMMITTER_NAME": "t"}
    git |= {"EMAIL": "t@example.invalid"}
    origin = tmp_path / "origin"
    origin.mkdir()
    sh(f"git init -q -b main; {NOTES} git add .; git commit -qm one", origin, **git)
    check = "cd repo; git fsck --strict 2>&1; git status --porcelain; git log --format=%s; ls -a"
    mount.sh(
        """git clone -q "$ORIGIN" repo; cd repo; git checkout -qb side; echo x >> run.sh
        git mv wiki notes; git commit -qam two; git checkout -q main; git merge -q side
        git gc -q""",
        ORIGIN=origin,
        **git,
    )
    expected = "two\none\n.\n..\n.git\nmemory\nnotes\nrun.sh\n"
    assert mount.sh(check, **git).stdout == expected
    mount.remount()
    assert mount.sh(check, **git).stdout == expected
    assert backend.brain.get("repo/.git/HEAD") == b"ref: refs/heads/main\n"
    assert tree(mount_of(backend).path) == tree(mount.path)


def test_rsync_settles_across_a_remount(mount, tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    sh(f"{NOTES} chmod 700 wiki; chmod 400 wiki/go/a.md; touch -d 2001-01-01 wiki/*", source)
    assert mount.sh('rsync -ai "$SOURCE/" d/', SOURCE=source).stdout
    mount.remount()
    assert mount.sh('rsync -ai "$SOURCE/" d/', SOURCE=source).stdout == ""
