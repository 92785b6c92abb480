"""`brainfs serve`: the brain protocol over any Store. Start reading at `app`.

It promises that a request stays within its token's limits, and that a change is applied before it
is answered. Every route changes files through `writes.apply`, which checks and records them.
"""
