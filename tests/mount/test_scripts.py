"""While its steps run in turn and nobody else writes, a script works as it does on a disk."""

import itertools
import re
import sys

import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from tests.support.mounts import sh, tree

PYTHON = f"{sys.executable} -SIc"
# A and B stand for files, V for a variable and L for a line that no other step writes.
STEPS = [
    *("cat A", "read -r x <A", "V=$(cat A)", "V=$(<A)", "grep -r L .", "cp A $T/V", "cp A B"),
    *("sed -i 1s/.*/L/ A", "sed -i '$d' A", "sed -i s/nothing// A", "sed -i '$a L' A"),
    *('echo "$V" >A', 'echo "L\n$V" >A', 'echo "$V\nL" | tee A', "echo L >A", ": >A"),
    *("echo L >>A", "echo L | tee -a A", "echo L | dd of=A conv=notrunc", "truncate -s 4 A"),
    *("sed 2s/.*/L/ A >B", "sed '$a L' A >$T/V", "cp $T/V A", "cat $T/V >A", "mv $T/V A"),
    *("{ cat $T/V; echo L; } >A", "mv A B", "mv A A~", "mv A~ A", "rm A", "mv d e; mv f d; mv e f"),
    *("git add -A; git commit -qm L", "git reset -q --hard", "git checkout -q HEAD~ -- A"),
    *("git stash -q", "sync .", "sync ."),
    "vim -u NONE -N -n -es -i NONE A -c '1s/.*/L/' -c '!echo child >>%' -c 'w!' -c q",
    f"""{PYTHON} 'import os; old = open("A").read(); os.system("sed -i 1d A")
open("A", "w").write(old + "L\\n")'""",
    f"""{PYTHON} 'import os; os.truncate("A", 2)'""",
]
HOW = [
    "{}",
    "{}",
    "( {} )",
    "( {}; true ) & wait",
    "export V; setsid -w bash -c \"$(cat <<'END'\n{}\nEND\n)\"",
]
FILES = st.sampled_from(["a.md", "a.md", "b.md", "d/a.md"])
STEP = st.tuples(st.sampled_from(STEPS), FILES, FILES, st.sampled_from("uv"), st.sampled_from(HOW))
START = """
export GIT_DIR=$T/git GIT_WORK_TREE=$PWD GIT_CONFIG_GLOBAL=$T/config
git config --global user.name a; git config --global user.email a@b; git init -q
mkdir d f; seq 5 >a.md; seq 3 7 >b.md; seq 6 >d/a.md; seq 2 6 >f/a.md
set +e
"""


def as_script(steps, jobs):
    lines = [START, "set -m" if jobs else ""]
    for number, (step, one, two, variable, how) in enumerate(steps):
        words = {"A": one, "B": two, "V": variable, "L": f"line{number}"}
        text = re.sub(r"\b[ABVL]\b", lambda name, words=words: words[name[0]], how.format(step))
        lines.append(f"{{ {text}\n}} >/dev/null 2>&1; echo {number} $?")
    return "\n".join(lines)


def plain(*steps):
    return [(step, "a.md", "b.md", "u", "{}") for step in steps]


@pytest.mark.timeout(3000)
@pytest.mark.parametrize("backend", ["memory-serve", "local"], indirect=True)
def test_a_script_does_the_same_on_a_mount_as_on_a_disk(mount, brain, tmp_path):
    numbers = itertools.count()

    @settings(phases=[Phase.explicit, Phase.generate])
    @given(st.lists(STEP, min_size=12, max_size=24), st.booleans())
    @example(plain("sed 2s/.*/L/ A >B", "echo L | tee -a A", "mv B A"), True)
    @example(plain("read -r x <A", "sed -i '$d' A", "sync .", "echo L >A"), True)
    def check(steps, jobs):
        name, script, results = f"run{next(numbers)}", as_script(steps, jobs), []
        for side, root in enumerate((tmp_path / name, mount / name)):
            root.mkdir()
            (outside := tmp_path / f"{name}-{side}").mkdir()
            results.append((sh(script, root, T=outside).stdout, tree(root)))
        assert results[0] == results[1], script
        mount.sync()
        stored = {p: brain.get(p) for p in brain.paths() if p.startswith(f"{name}/")}
        assert stored == {f"{name}/{path}": data for path, data in results[0][1].items()}, script

    check()
