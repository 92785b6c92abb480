"""The rules of `tests/text/test_merging.py` hold on a mount, in a folder and for `resolve`."""

from tests.support.history import run
from tests.test_empty_files import apart, either_place, settled
from tests.text.test_merging import text

NOTE = "---|tags: [{}]|metadata:|  modified: 2025-01-0{}|---|{}"
SECTIONS = "".join(f"# Task {n}|- owner|- due||" for n in range(300))
# The base, ours, theirs, and the result unless that is a conflict.
CASES = {
    "key.md": ("---|a: 1|---|", "---|a: 1|status: done|---|", "---|status: open|a: 1|---|", None),
    "first.md": ("x|", "---|a: 1|---|x|", "---|b: 2|---|x|", "---|a: 1|b: 2|---|x|"),
    "stamp.md": (
        NOTE.format("a", 1, "1|2|"),
        NOTE.format("a, b", 3, "A|2|"),
        NOTE.format("a, c", 2, "1|B|"),
        NOTE.format("a, b, c", 3, "A|B|"),
    ),
    "list.json": ("[|1,|2|]|", "[|0,|1,|2|]|", "[|]|", None),
    "settings.json": ('{"a": 1}', '{"a": 2}', '{"a": 3}', None),
    "key.toml": ("a=1|b=1|", "k=1|a=1|b=1|", "a=1|b=1|k=2|", None),
    "both.md": ("1|", "1|both|A|", "1|both|B|", "1|both|A|B|"),
    "tasks.md": (
        SECTIONS,
        SECTIONS.replace("# ", "## "),
        SECTIONS.replace("Task 5|", "Task 5|do not ship|"),
        SECTIONS.replace("# ", "## ").replace("Task 5|", "Task 5|do not ship|"),
    ),
}


@either_place
def test_edits_made_apart(proxied, proxy, mount_of, kind):
    brain = proxied.brain
    base, ours, theirs, merged = ({p: text(case[n]) for p, case in CASES.items()} for n in range(4))
    for path, data in base.items():
        brain.put(path, data)
    place = mount_of(proxied, kind=kind)
    settled(place, brain)
    place.sh("cat *")
    apart(place, proxy, brain, ours, theirs)
    files = brain.files()
    assert {path: files[path] for path in CASES} == {p: merged[p] or theirs[p] for p in CASES}
    copies = [data for path, data in files.items() if path not in CASES]
    assert sorted(copies) == sorted(ours[path] for path in CASES if merged[path] is None)

    warned = {alert["path"] for alert in place.status()["alerts"] if alert["kind"] == "replaced"}
    assert "stamp.md" not in warned

    causes = {"settings.json": b"JSON would not parse", "key.md": b"'status'", "key.toml": b"TOML"}
    for path, cause in causes.items():
        assert cause in run(place, "resolve", path, "--take", "both", code=1).stderr
    place.sync()
    assert brain.files() == files
