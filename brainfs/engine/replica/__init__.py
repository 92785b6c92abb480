"""The store's tree and contents on this machine, and keeping them current. Start at `replica`.

`feed` hears of changes, `remote` lists names, and `downloads` and `fetcher` bring contents. All
that they learn goes into `tree` and `cache`.
Nothing here is the only copy of anything, so it is safe to lose.
The exception is `blobs`, which keeps the bytes of drafts and of unsent changes too.
"""
