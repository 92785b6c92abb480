"""Finding the best notes of a brain, by their words and by their meaning.

`index` holds the words, and `vectors` the meanings. `ranking` answers a `query` from both. They are
only caches of the notes: whatever is lost or damaged in them is built again.
"""
