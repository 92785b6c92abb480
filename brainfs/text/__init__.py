"""Pure functions of a file's bytes: decoding, differences, patches and merges."""
