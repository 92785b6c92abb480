# shellcheck shell=bash
# Sourced by install.sh and build.sh: the files that go with the command, and where each belongs.

packaging=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

# Prints "MODE SOURCE TARGET" for every unit, man page and completion, with the targets below $1.
# If $2 names a folder, the mount helper goes there.
system_files() (
    cd "$packaging" || exit
    for file in *.service; do echo "644 $file $1/share/systemd/user/$file"; done
    for file in *.[1-8]; do echo "644 $file $1/share/man/man${file##*.}/$file"; done
    echo "644 completions/brainfs.bash $1/share/bash-completion/completions/brainfs"
    echo "644 completions/brainfs.zsh $1/share/zsh/site-functions/_brainfs"
    echo "644 completions/brainfs.fish $1/share/fish/vendor_completions.d/brainfs.fish"
    for type in ${2:+brainfs fuse.brainfs}; do echo "755 mount.brainfs $2/mount.$type"; done
)

# Installs the files that standard input lists in that form, so that they run the command $1.
install_files() {
    local mode source target
    while read -r mode source target; do
        sed "s|/usr/bin/env brainfs|$1|" "$packaging/$source" |
            install -D -m "$mode" /dev/stdin "$target"
    done
}
