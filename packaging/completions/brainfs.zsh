#compdef brainfs
# The command itself knows its options, so this never goes out of date.
eval "$(_BRAINFS_COMPLETE=zsh_source /usr/bin/env brainfs)"
_brainfs_completion "$@"
