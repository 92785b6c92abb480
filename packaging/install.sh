#!/usr/bin/env bash
# Installs the command, the systemd user units, the man pages and the completions: as root into
# /usr/local, with the mount helper in /sbin, and otherwise into ~/.local. It runs in a checkout,
# and in the archive that build.sh makes, where it needs neither a compiler nor a network.
#
# Usage: install.sh [--prefix DIR] [--command FILE] [--uninstall]
#   --prefix DIR     install there, and touch nothing outside it
#   --command FILE   use a brainfs that is already installed, as by pipx
set -euo pipefail
source "$(dirname "$0")/setup.sh"
source "$(dirname "$0")/files.sh"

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
[ "$(id -u)" = 0 ] || helpers=''
venv=$prefix/lib/brainfs

if $uninstall; then
    system_files "$prefix" "$helpers" | while read -r _ _ target; do rm -f "$target"; done
    [ ! -L "$prefix/bin/brainfs" ] || rm "$prefix/bin/brainfs"
    rm -rf "$venv"
    echo "removed brainfs from $prefix; brains and journals are untouched"
    exit
fi

from_checkout() {
    need_runtime
    python3 -m venv "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check "$checkout"
}

# The archive has a pip of its own, since Debian's Python comes without one.
from_archive() (
    cd "$packaging/wheels"
    command -v python3 >/dev/null || die "there is no python3. $(cat serves.txt)"
    pip=("$(echo pip-*.whl)/pip" --isolated --quiet --no-cache-dir --disable-pip-version-check)
    offline=(--no-index --no-deps --find-links .)
    # What is installed stays as it is unless every wheel fits.
    python3 -I "${pip[@]}" download "${offline[@]}" --requirement needed.txt 2>/dev/null ||
        die "the wheels do not fit $(python3 -V) on this $(uname -m) machine. $(cat serves.txt)"
    python3 -I -m venv --clear --without-pip "$venv"
    "$venv/bin/python" -I "${pip[@]}" install "${offline[@]}" --requirement needed.txt
    while read -r name; do
        "$venv/bin/python" -I -m pip "${pip[@]:1}" install "${offline[@]}" "$name" 2>/dev/null || true
    done <optional.txt
    "$venv/bin/python" -I -c 'import pyfuse3' 2>/dev/null ||
        echo "This brainfs cannot mount here, but all else works. 'brainfs doctor' says why."
)

umask 022
if [ -z "$command" ]; then
    if [ -d "$packaging/wheels" ]; then from_archive; else from_checkout; fi
    command=$venv/bin/brainfs
fi
mkdir -p "$prefix/bin"
[ "$command" -ef "$prefix/bin/brainfs" ] || ln -sf "$command" "$prefix/bin/brainfs"
system_files "$prefix" "$helpers" | install_files "$prefix/bin/brainfs"
echo "installed $prefix/bin/brainfs"
[[ :$PATH: = *":$prefix/bin:"* ]] || echo "to run it by name, add $prefix/bin to your PATH"
if [ -n "$helpers" ] && ! [ "$helpers" -ef /sbin ]; then
    echo "for 'mount -t brainfs' and fstab, link $helpers/mount.brainfs into /sbin"
fi
