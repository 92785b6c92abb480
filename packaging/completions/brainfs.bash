# The command itself knows its options, so this never goes out of date.
eval "$(_BRAINFS_COMPLETE=bash_source /usr/bin/env brainfs)"
