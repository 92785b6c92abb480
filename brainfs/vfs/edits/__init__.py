"""Open files, what each edit started from, names, the overlay and the journal."""
