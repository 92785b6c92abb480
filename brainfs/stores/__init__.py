"""Where brains are kept: the Store interface and its implementations."""
