"""Who can enter an attached folder."""

import stat

import pytest

from tests.support import backends


@pytest.mark.parametrize(("before", "after"), [(None, 0o700), (0o755, 0o755)])
def test_a_folder_that_attach_makes_is_private_and_another_keeps_its_mode(
    attach, tmp_path, before, after
):
    backend = backends.on_disk(tmp_path / "home")
    backend.brain.put("a.md", b"private\n")
    folder = attach(backend, start=False)
    if before:
        folder.path.mkdir(parents=True)
        folder.path.chmod(before)
    folder.once()
    assert folder.files() == {"a.md": b"private\n"}
    assert stat.S_IMODE(folder.path.stat().st_mode) == after
