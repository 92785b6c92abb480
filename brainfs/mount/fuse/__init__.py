"""The only importer of pyfuse3: inodes, handles, kernel caches and errno."""
