"""The filesystem, without FUSE or HTTP: the known remote tree under the local changes."""
