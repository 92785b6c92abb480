"""The plain data that passes between the engine and its front ends.

A front end imports `engine.brain`, `engine.ledger` and this package, and nothing else of the
engine. Nothing here imports the rest of the engine.
"""
