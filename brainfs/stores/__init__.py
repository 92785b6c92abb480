"""Where brains are kept: the `Store` interface, and a store for each kind of place.

A store lists, reads, commits and watches one brain, and declares what it can promise as `Traits`.
The quirks of a protocol stay inside its store, and each failure leaves it as a `StoreError`. It
queues nothing and knows nothing of mounts. Start with `interface`.
"""
