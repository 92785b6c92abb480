#!/usr/bin/env bash
# Installs what is missing and runs the benchmark. See --help.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

need rg:ripgrep:ripgrep
need_venv test
need_brain_server
cd "$checkout"
exec python -m tests.bench "$@"
