import pytest

from tests.soak import passed, soak
from tests.support.servers import KINDS


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", KINDS)
def test_a_short_soak(tmp_path, kind):
    figures = soak(tmp_path, kills=12, writes=400, kind=kind)
    assert passed(figures), figures
    assert figures["rewrites of shared notes"] > 10
    assert figures["reverts"] > 0


@pytest.mark.timeout(400)
def test_a_short_soak_with_restores_from_backups(tmp_path):
    # With this seed the first kill is the mount's, whose state is the first to be backed up.
    figures = soak(tmp_path, kills=6, writes=150, seed=3, kind="serve", attach=True, every=2)
    assert passed(figures), figures
    assert figures["restores"].keys() == {"state", "folder", "server"}


@pytest.mark.timeout(400)
@pytest.mark.parametrize("kind", KINDS[:2])
def test_a_short_soak_with_attached_folders(tmp_path, kind):
    figures = soak(tmp_path, kills=4, writes=150, kind=kind, attach=True)
    assert passed(figures), figures
    assert figures["rewrites of shared notes"] > 0


@pytest.mark.timeout(400)
def test_a_short_soak_in_git(tmp_path):
    figures = soak(tmp_path, kills=5, writes=100, kind="git", attach=True)
    assert passed(figures), figures
    assert figures["commits by daemons"] > 0 and figures["writes through the API"] > 0
