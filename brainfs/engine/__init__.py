"""Keeps one brain on this machine, by path and version. Start reading at `brain`.

It promises that a change which it has taken survives a crash and reaches the store, and that it
overwrites nothing which its writer cannot have seen. It knows no process, inode or handle.

    replica/   the store's tree and contents, and keeping them current
    journal/   the unsent changes laid over that, and the calls that make them
    sending/   when and how they go out, and what follows a commit
    history/   earlier versions

`parts` puts these together. The front ends call the parts themselves, since they must not wait.

All its state belongs to one trio thread, and a change to that state never awaits.
"""
