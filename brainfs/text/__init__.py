"""Pure functions of a file's bytes and name: decoding, differences, patches and merges."""
