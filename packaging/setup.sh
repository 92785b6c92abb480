# shellcheck shell=bash
# Sourced by the other scripts: installs system packages and Python environments that are missing.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

die() {
    echo "brainfs: $*" >&2
    exit 1
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    else
        command -v sudo >/dev/null || die "this needs root, and there is no sudo: $*"
        sudo "$@"
    fi
}

# Each argument is COMMAND-OR-FILE:DEBIAN-PACKAGE:FEDORA-PACKAGE.
need() {
    local item proof debian fedora missing=() for_dnf=()
    for item in "$@"; do
        IFS=: read -r proof debian fedora <<<"$item"
        if ! command -v "$proof" >/dev/null && [ ! -e "$proof" ]; then
            missing+=("$debian")
            for_dnf+=("$fedora")
        fi
    done
    if [ ${#missing[@]} = 0 ]; then
        return
    elif command -v apt-get >/dev/null; then
        echo "installing ${missing[*]}" >&2
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
    elif command -v dnf >/dev/null; then
        as_root dnf install -y -q "${for_dnf[@]}"
    else
        die "install your system's equivalents of these Debian packages: ${missing[*]}"
    fi
}

# pyfuse3 ships as source, so it needs a compiler and the headers of libfuse3 and of Python.
need_runtime() {
    need python3:python3:python3 cc:build-essential:gcc pkg-config:pkg-config:pkgconf \
        fusermount3:fuse3:fuse3 /usr/include/fuse3/fuse.h:libfuse3-dev:fuse3-devel
    python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        die "python3 must be 3.11 or newer"
    need_python_parts python3
}

# Debian packs the headers and ensurepip apart from the Python in $1.
need_python_parts() {
    need "$("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h:python3-dev:python3-devel" \
        "$("$1" -c 'import sysconfig; print(sysconfig.get_path("stdlib"))')/ensurepip/__init__.py:python3-venv:python3"
}

# Makes a virtual environment with the extras in $1, and puts it on PATH. It is .venv in the checkout
# and has python3, unless $2 and $3 name another folder and another Python.
need_venv() {
    local venv=${2:-$checkout/.venv}
    local stamp=$venv/installed-${1:-plain}
    need_runtime
    [ -x "$venv/bin/pip" ] || "${3:-python3}" -m venv "$venv"
    if ! cmp -s "$checkout/pyproject.toml" "$stamp"; then
        echo "installing brainfs into $venv" >&2
        "$venv/bin/pip" install --quiet --disable-pip-version-check --editable "$checkout${1:+[$1]}"
        cp "$checkout/pyproject.toml" "$stamp"
    fi
    export PATH=$venv/bin:$PATH
}

need_brain_server() {
    local tools=$checkout/.tools/node
    need node:nodejs:nodejs npm:npm:npm
    # The optional packages are for search, and compile SQLite for minutes.
    [ -e "$tools/node_modules/@jeffs-brain/memory/dist/cli.js" ] ||
        npm install --prefix "$tools" --silent --no-audit --no-fund --omit=optional \
            --ignore-scripts @jeffs-brain/memory@0.2.0
}
