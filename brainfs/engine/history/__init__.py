"""Earlier versions of the brain's files, and the log of their changes.

It promises that it invents no version, that a kill loses none, and that no save waits for its
database or fails because of it. A mount and `brainfs serve` both keep theirs in an `Archive`.

    recorder, nonfiles   turn the engine's stream of changes into records
    spool                the file to which each record is added at once
    archive              the database, through writer, reader, pruning and erasing
    missed, matching     what a server remembers beyond that
    keeper               runs these for a mount
    questions, plans     what `log`, `diff` and `restore` make of it
    blaming              which version brought each line
    lives                the files that one author has changed
"""
