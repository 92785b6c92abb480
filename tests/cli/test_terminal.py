"""The pager and the progress bar, on a terminal."""

import pytest

from tests.history.test_commands import on_a_terminal
from tests.support import backends


@pytest.fixture
def mount(mount_of, tmp_path):
    mount = mount_of(backends.on_disk(tmp_path / "home"))
    mount.sh("printf 'otter\\033]0;x\\007\\n' >n.md; sync n.md")
    return mount


def test_the_pager_is_a_command_line_and_gets_no_control_codes(mount):
    pager = 'echo "less: $LESS"; tr o 0 | sed "s/^/paged: /"'
    output = on_a_terminal("diff", mount.path, PAGER=pager, NO_COLOR="1", LESS="S")
    assert output.startswith(b"less: S\r\npaged: diff")
    assert output.endswith(b"paged: +0tter\\x1b]0;x\\x07\r\n")


def test_no_pager_is_started_for_nothing_and_one_may_quit_early(mount):
    assert on_a_terminal("log", mount.path, "--by", "nobody", PAGER="echo started") == b""
    mount.sh("seq 50000 >long.md; sync long.md")
    output = on_a_terminal("diff", mount / "long.md", PAGER="head -c 4", NO_COLOR="1")
    assert output == b"diff"
