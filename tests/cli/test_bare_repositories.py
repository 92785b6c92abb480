"""A bare repository that is named by its path is not taken for a folder of notes."""

import subprocess

from tests.support.mounts import clean_env, complaint


def test_it_is_refused_with_its_address(tmp_path):
    subprocess.run(["git", "init", "-q", "--bare", bare := tmp_path / "r.git"], check=True)
    env = clean_env(XDG_STATE_HOME=tmp_path / "state")
    said = complaint("attach", bare, tmp_path / "notes", "--once", env=env)
    assert f"give git+file://{bare}" in said and not (tmp_path / "notes").exists()
