"""Keeps a plain folder and a brain in step. It is the engine's second front end, without FUSE.

For each path it compares three states: the disk's, the brain's, and the one on which they last
agreed. It promises that no word is lost or doubled, wherever it is stopped:

- A change goes to the engine in the same journal entry as the new agreed state.
- A file is replaced only after that has been journalled, and what was really replaced is kept
  and looked at.

    decide       the rules, as pure functions. Start reading there
    compare      where the three states differ
    disk         reading the folder, without following a link
    volumes      the filesystems in the folder, and what each is shown to do
    remounts     files that a mount has taken away or covered
    brain_side   reading and changing the brain
    swaps        changing the folder
    displaced    the files that swaps took out, to which a program may still write
    reads        which new versions no program has read
    ignore       what stays on its own side, and why
    ignore_file  reading `.brainfsignore`, and what it said before a change from elsewhere
    patterns     gitignore's syntax
    settling     syncing the files of patterns before all others
    respelling   renames that change only letter case
    backups      what to go on from, if the folder or its state is back from a backup
    reconciler   carries out the rules for some paths
    agenda       which paths are due, held back or in trouble
    troubles     the ways in which a path cannot be synced
    halts        the reasons to stop until the user has answered
    forecast     what a pass would do, for a dry run
    attachment   the loop around all that, and the face for the daemon
"""
