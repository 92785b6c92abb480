from brainfs.cli import main

main()
