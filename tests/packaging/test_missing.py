"""What brainfs says when a way of installing it has left something out."""

import sys

import pytest

from brainfs.search.meaning.models import ModelError, check_extra
from tests.support.mounts import clean_env, complaint


@pytest.mark.parametrize(
    ("error", "advice"),
    [
        ("ModuleNotFoundError()", "there is no pyfuse3; install brainfs with pipx"),
        ("ImportError('libfuse3.so.3')", "(libfuse3.so.3); install the fuse3 package"),
    ],
)
def test_a_mount_without_its_libraries(tmp_path, error, advice):
    (tmp_path / "pyfuse3.py").write_text(f"raise {error}")
    env = clean_env(JB_HOME=tmp_path, XDG_STATE_HOME=tmp_path)
    env["PYTHONPATH"] += f":{tmp_path}"
    said = complaint("mount", "b", tmp_path / "mnt", "--create", env=env)
    assert advice in said
    assert "use 'brainfs attach'" in said


def test_without_pip_the_extra_is_not_left_to_pip(monkeypatch):
    for name in ("pip", "onnxruntime"):
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ModelError, match=r"brainfs\[semantic\] with pipx or uv"):
        check_extra()
