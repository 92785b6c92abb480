"""The engine's first front end: a brain as a mounted folder.

It owns all that the engine does not know of: inodes, open files, the programs behind requests and
errno. `fuse/` speaks to the kernel, and `filesystem` turns its requests into the engine's calls. A
store whose content is computed, such as httpfs, gets `live` instead and needs no engine.

A save goes from `files`, which finds the version that it starts from, to `drafts`, which hands it
to the engine. One that is made by a rename goes through `namespace`.
"""
