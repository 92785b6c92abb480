"""`python -m brainfs`."""

from brainfs.cli import main

main()
