"""Keeps one brain on this machine, by path and version. Start reading at `brain`.

It promises that a change which it has taken survives a crash and reaches the store, and that it
overwrites nothing which its writer cannot have seen. It knows no process, inode or handle.

    brain      the face, which is all that a front end calls
    data/      the plain data that passes through it
    replica/   the store's tree and contents, and keeping them current
    journal/   the unsent changes laid over that, and the rule for saves
    sending/   when and how they go out, and what follows a commit
    history/   earlier versions
    opening    puts these together

All its state belongs to one trio thread, and a change to that state never awaits.
"""
