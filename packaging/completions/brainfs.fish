# The command itself knows its options, so this never goes out of date.
_BRAINFS_COMPLETE=fish_source /usr/bin/env brainfs | source
