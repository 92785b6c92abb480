"""What two texts started from, when a backup has taken the record of that away."""

from brainfs.text.diff import differences


def shared_lines(ours: bytes, theirs: bytes, old: bytes = b"") -> bytes:
    """The lines that both have, and those that one of them still has from `old`.

    If the two have only been added to since they parted, this is the text at which they parted.
    """
    one, two = ours.splitlines(keepends=True), theirs.splitlines(keepends=True)
    earlier, lines, done = set(old.splitlines(keepends=True)), [], 0
    for start, end, first, last in differences(one, two):
        lines += one[done:start]
        lines += (line for line in (*one[start:end], *two[first:last]) if line in earlier)
        done = end
    return b"".join(lines + one[done:])


def later_start(old: bytes, ours: bytes, theirs: bytes) -> bytes:
    """Both come from `old`, but have been in step since, so they may share some of their changes.

    Where both have lost a line of `old`, what took its place may have been edited again. Only a
    merge from `old` then shows whether the two edits clash.
    """
    one, two = ours.splitlines(), theirs.splitlines()
    has_rivals = any(h.end > h.start and h.last > h.first for h in differences(one, two))
    if has_rivals and set(old.splitlines()).difference(one, two):
        return old
    return shared_lines(ours, theirs, old)


def arrived(added: bytes, old: bytes, now: bytes) -> int:
    """How many bytes at the start of `added` a text has gained on its way from `old` to `now`."""
    lines = now.splitlines(keepends=True)
    hunks = differences(old.splitlines(keepends=True), lines)
    gained, size = (line for hunk in hunks for line in lines[hunk.first : hunk.last]), 0
    for line in added.splitlines(keepends=True):
        if not any(other.startswith(line) for other in gained):
            break
        size += len(line)
    return size
