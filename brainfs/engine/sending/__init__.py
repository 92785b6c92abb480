"""Takes the journal's changes to the store, each once, and over nobody else's words.

`committer` is the loop: `schedule` picks a batch, `planner` checks it against the store, `flight`
commits it, and `acknowledge` moves it from the overlay to the replica. A store without conditional
writes may hand back bytes that the commit displaced. `reviews` makes changes of those, which take
the same way as any other.

`flusher` and `waiting` are for those who wait, as `fsync` does. `outbox` is what `status` shows.
"""
