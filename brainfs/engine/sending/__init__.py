"""Takes the journal's changes to the store, each once, and over nobody else's words.

`committer` is the loop: `schedule` picks a batch, `planner` checks it against the store, `flight`
commits it, and `acknowledge` moves it from the overlay to the replica. Where the store has no
conditional writes, `guards` has the commit set aside what it replaces, `set_aside` looks at that,
and `rescues` merges back whatever was written after the check.

`flusher` and `waiting` are for those who wait, as `fsync` does. `outbox` is what `status` shows.
"""
