"""Holds a token's changes back until a person has approved them.

The token's holder sees the brain with its own proposals laid over it, so every client works
unchanged. Nobody else's requests come near this package.

    proposal   one author's net change to one path, and its file
    desk       a brain's proposals, in a store of their own
    overlay    the store that a token under review is given
    deciding   approving and rejecting
    routes     the `review` extension
"""
