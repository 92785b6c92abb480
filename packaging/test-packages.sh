#!/usr/bin/env bash
# Builds the packages into dist/, and installs each of them as a user would. It needs root on Debian.
# Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

[ "$(id -u)" = 0 ] || die "this needs root, to enter a clean Debian root"
need lintian:lintian:lintian mmdebstrap:mmdebstrap:mmdebstrap bwrap:bubblewrap:bubblewrap \
    setpriv:util-linux:util-linux
need_venv test
cd "$checkout"

# The least that Debian installs, and Python. It is made while the packages are built, and kept.
if [ ! -e .tools/debian.tar ]; then
    mkdir -p .tools
    (
        source /etc/os-release
        mmdebstrap --quiet --variant minbase --include python3 "$VERSION_CODENAME" .tools/debian-new.tar
        mv .tools/debian-new.tar .tools/debian.tar
    ) &
fi
trap wait EXIT
packaging/build.sh
wait
exec pytest --numprocesses 2 tests/packaging/packages.py "$@"
