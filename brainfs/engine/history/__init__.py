"""Earlier versions of the brain's files, and the log of their changes.

It promises that it invents no version, and that no save waits for it or fails because of it.

    recorder, queue      what is to be recorded, and where that waits
    keeper               when it is written
    missed, weaving      what a server remembers beyond that
    archive              the database, through writer, reader, pruning and erasing
    questions, plans     what `log`, `diff` and `restore` make of it
    lives                the files that one author has changed
"""
