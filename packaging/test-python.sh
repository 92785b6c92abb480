#!/usr/bin/env bash
# Tries a mount, a failing mount and `serve` on another Python, in an environment of its own.
#
# Usage: packaging/test-python.sh PYTHON [PYTEST-ARGUMENT...]
set -euo pipefail
source "$(dirname "$0")/setup.sh"

python=$(command -v "${1:?name a Python, such as /usr/bin/python3}") || die "there is no $1"
shift
need_python_parts "$python"
need setpriv:util-linux:util-linux
need_venv pytest "$checkout/.tools/venv-$(cksum <<<"$python" | cut -d' ' -f1)" "$python"
cd "$checkout"
exec pytest tests/cli/test_places.py "$@"
