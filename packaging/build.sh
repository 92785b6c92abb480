#!/usr/bin/env bash
# Builds the wheel, the Debian package, and the archive that installs with no compiler and no network.
# The last two are for this machine's architecture, with libraries from the index that pip uses.
#
# Usage: packaging/build.sh [--into DIR] [--python PYTHON] [deb] [archive]
#   --into DIR        where the packages go (default: dist in the checkout)
#   --python PYTHON   the oldest Python that the archive serves, and the one with which it mounts
#                     (default: the system's, which is the only choice for the Debian package)
set -euo pipefail
source "$(dirname "$0")/setup.sh"
source "$(dirname "$0")/files.sh"

into=$checkout/dist python=/usr/bin/python3 kinds=()
while [ $# -gt 0 ]; do
    case $1 in
    --into) into=$(realpath -m "${2:?--into needs a folder}") && shift ;;
    --python) python=$(command -v "${2:?--python needs a Python}") || die "there is no $2" && shift ;;
    deb | archive) kinds+=("$1") ;;
    *) echo "usage: $0 [--into DIR] [--python PYTHON] [deb] [archive]" >&2 && exit 2 ;;
    esac
    shift
done
[ ${#kinds[@]} != 0 ] || kinds=(deb archive)
if [[ ${kinds[*]} = *deb* ]]; then
    [[ -e /etc/debian_version && $python = /usr/bin/python3 ]] ||
        die "the Debian package needs Debian or a relative, and its Python; build only the 'archive'"
    need dpkg-shlibdeps:dpkg-dev:dpkg-dev strip:binutils:binutils
fi

pip() { env/bin/pip --quiet --disable-pip-version-check "$@"; }

# Prints NAME==VERSION for each wheel that it is given.
pins() { basename -a "$@" | cut -d- -f1,2 | sed 's/-/==/'; }

# Fills wheels/ with brainfs and its libraries, and source/ with the source of those that we compile.
# That is pyfuse3, whose licence asks for its source to go with it.
gather() {
    "$python" -m venv env
    pip wheel --wheel-dir wheels --no-deps "$checkout"
    pip download --dest wheels --no-binary pyfuse3 wheels/brainfs-*
    mkdir source
    mv wheels/*.tar.gz source
    # A wheel in pip's cache may have been linked for another Python of the same version.
    CFLAGS="-O2 -g0" pip wheel --wheel-dir wheels --no-deps --no-cache-dir source/*
    version=$(pins wheels/brainfs-* | cut -d= -f3)
    minor=$("$python" -c 'import sys; print(sys.version_info.minor)')
}

# Lays out a virtual environment of the system's Python in $1.
bundle() {
    local site=$1/lib/python3.$minor/site-packages
    pip install --target "$site" --no-compile --no-index --no-deps --find-links wheels \
        --root-user-action ignore --requirement <(pins wheels/*)
    # brainfs only signs requests with botocore, nearly all of which describes Amazon's services.
    rm -r "${site:?}/bin" "$site/botocore/data"
    find "$site" -type f -exec chmod 644 {} +
    find "$site" -name '*.so' -exec strip --strip-unneeded --remove-section .comment {} +
    mkdir "$1/bin"
    ln -s "../../../bin/python3.$minor" "$1/bin/python"
    printf 'home = /usr/bin\ninclude-system-site-packages = false\n' >"$1/pyvenv.cfg"
}

# Prints the file $1 of debian/, with each @NAME@ replaced by the shell variable of that name.
filled() {
    local text name
    text=$(<"$packaging/debian/$1")
    for name in version minor architecture maintainer date size libraries; do
        text=${text//"@$name@"/"${!name-}"}
    done
    printf '%s\n' "$text"
}

build_deb() {
    local root=debian/brainfs doc=debian/brainfs/usr/share/doc/brainfs
    local architecture maintainer date size libraries file
    architecture=$(dpkg --print-architecture)
    maintainer=$(git -C "$checkout" log -1 --format='%an <%ae>')
    date=$(git -C "$checkout" log -1 --format=%cD)

    bundle $root/usr/lib/brainfs
    install -D "$packaging/debian/brainfs" $root/usr/bin/brainfs
    system_files $root/usr $root/usr/sbin |
        sed 's|share/systemd|lib/systemd|; s|site-functions|vendor-completions|' |
        install_files /usr/bin/brainfs
    install -D -m 644 -t $doc source/*
    install -D -m 644 "$packaging/debian/lintian-overrides" $root/usr/share/lintian/overrides/brainfs
    filled changelog >$doc/changelog
    gzip -9n $doc/changelog $root/usr/share/man/*/*
    mkdir -p $root/usr/share/man/man8
    for file in "$root"/usr/sbin/*; do
        ln -s ../man1/brainfs.1.gz "$root/usr/share/man/man8/${file##*/}.8.gz"
    done
    "$python" "$packaging/debian/licences.py" $root | cat "$packaging/debian/copyright" - >$doc/copyright

    size=$(du -sk --apparent-size $root | cut -f1)
    mkdir $root/DEBIAN
    touch debian/control # dpkg-shlibdeps wants one.
    libraries=$(find $root -name '*.so' -exec dpkg-shlibdeps --warnings=0 -O {} + | cut -d= -f2-)
    for file in control postinst prerm; do filled $file >$root/DEBIAN/$file; done
    chmod 755 $root/DEBIAN/{postinst,prerm}
    (cd $root && find usr -type f -exec md5sum {} + | sort -k2 >DEBIAN/md5sums)
    file=$into/brainfs_${version}_$architecture.deb
    dpkg-deb --root-owner-group --build $root "$file" >/dev/null
    echo "built $file"
}

# Adds to the folder $2 the wheels for Python 3.$1 of the libraries that follow, if they have any.
download_for() {
    pip download --python-version "3.$1" --dest "$2" --only-binary :all: --no-deps "${@:3}" 2>/dev/null
}

build_archive() {
    local top=brainfs-$version newest=$minor compiled file
    mkdir "$top"
    cp -r wheels source "$top"
    system_files / / | cut -d' ' -f2 | sort -u |
        (cd "$packaging" && xargs cp --parents -t "$work/$top" install.sh setup.sh files.sh)
    pip download --dest "$top/wheels" --only-binary :all: pip

    # Without the first, brainfs cannot mount. Without the second, it stems more slowly.
    printf 'pyfuse3\npystemmer\n' >"$top/wheels/optional.txt"
    pins "$top"/wheels/*.whl | grep -vif "$top/wheels/optional.txt" >"$top/wheels/needed.txt"
    mapfile -t compiled < <(pins wheels/*linux*.whl | grep -vif "$top/wheels/optional.txt")
    while [ "$newest" -lt $((minor + 5)) ] && download_for $((newest + 1)) "$top/wheels" "${compiled[@]}"; do
        newest=$((newest + 1))
        download_for "$newest" "$top/wheels" pystemmer || true
    done
    echo "This archive is for CPython 3.$minor to 3.$newest on $(uname -m) Linux with" \
        "$(getconf GNU_LIBC_VERSION) or later. It mounts with 3.$minor only." >"$top/wheels/serves.txt"

    file=$into/$top-py3$minor-linux-$(uname -m).tar.gz
    tar --create --gzip --owner 0 --group 0 --numeric-owner --sort name --file "$file" "$top"
    echo "built $file"
    cat "$top/wheels/serves.txt"
}

need git:git:git "$python:python3:python3"
need_runtime
need_python_parts "$python"
python=$(realpath -s "$python")
umask 022
mkdir -p "$into"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
gather
cp wheels/brainfs-* "$into"
for kind in deb archive; do
    [[ ${kinds[*]} != *$kind* ]] || "build_$kind"
done
