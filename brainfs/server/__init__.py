"""`brainfs serve`: the brain protocol over any Store."""
