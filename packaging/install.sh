#!/usr/bin/env bash
# Installs the command, the systemd user units, the man pages and the completions: as root into
# /usr/local, with the mount helper in /sbin, and otherwise into ~/.local.
#
# Usage: packaging/install.sh [--prefix DIR] [--command FILE] [--uninstall]
#   --prefix DIR     install there, and touch nothing outside it
#   --command FILE   use a brainfs that is already installed, as by pipx
set -euo pipefail
source "$(dirname "$0")/setup.sh"

if [ "$(id -u)" = 0 ]; then prefix=/usr/local; else prefix=$HOME/.local; fi
command='' uninstall=false helpers=/sbin
while [ $# -gt 0 ]; do
    case $1 in
    --prefix) prefix=$(realpath -m "${2:?--prefix needs a folder}") && helpers=$prefix/sbin && shift ;;
    --command) command=$(realpath -es "${2:?--command needs a file}") && shift ;;
    --uninstall) uninstall=true ;;
    *) echo "usage: $0 [--prefix DIR] [--command FILE] [--uninstall]" >&2 && exit 2 ;;
    esac
    shift
done
# The path goes into a unit file and a script, which quote in different ways.
[[ $prefix =~ ^[A-Za-z0-9/._+-]+$ ]] || die "the prefix may hold only letters, digits and /._+-"

files=(
    "644 brainfs@.service $prefix/share/systemd/user/brainfs@.service"
    "644 brainfs-serve.service $prefix/share/systemd/user/brainfs-serve.service"
    "644 brainfs-up.service $prefix/share/systemd/user/brainfs-up.service"
    "644 brainfs-serve.1 $prefix/share/man/man1/brainfs-serve.1"
    "644 brainfs.1 $prefix/share/man/man1/brainfs.1"
    "644 completions/brainfs.bash $prefix/share/bash-completion/completions/brainfs"
    "644 completions/brainfs.zsh $prefix/share/zsh/site-functions/_brainfs"
    "644 completions/brainfs.fish $prefix/share/fish/vendor_completions.d/brainfs.fish"
)
if [ "$(id -u)" = 0 ]; then
    for name in brainfs fuse.brainfs; do files+=("755 mount.brainfs $helpers/mount.$name"); done
fi

if $uninstall; then
    for file in "${files[@]}"; do rm -f "${file##* }"; done
    [ ! -L "$prefix/bin/brainfs" ] || rm "$prefix/bin/brainfs"
    rm -rf "$prefix/lib/brainfs"
    echo "removed brainfs from $prefix; brains and journals are untouched"
    exit
fi

umask 022
if [ -z "$command" ]; then
    need_runtime
    python3 -m venv "$prefix/lib/brainfs"
    "$prefix/lib/brainfs/bin/pip" install --quiet --disable-pip-version-check "$checkout"
    command=$prefix/lib/brainfs/bin/brainfs
fi
mkdir -p "$prefix/bin"
[ "$command" -ef "$prefix/bin/brainfs" ] || ln -sf "$command" "$prefix/bin/brainfs"
for file in "${files[@]}"; do
    read -r mode source target <<<"$file"
    sed "s|/usr/bin/env brainfs|$prefix/bin/brainfs|" "$checkout/packaging/$source" |
        install -D -m "$mode" /dev/stdin "$target"
done
echo "installed $prefix/bin/brainfs"
if [ "$(id -u)" = 0 ] && ! [ "$helpers" -ef /sbin ]; then
    echo "for 'mount -t brainfs' and fstab, link $helpers/mount.brainfs into /sbin"
fi
