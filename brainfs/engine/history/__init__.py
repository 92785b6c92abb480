"""Earlier versions of the brain's files, and the log of their changes."""
