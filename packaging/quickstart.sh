#!/usr/bin/env bash
# Installs what is missing and mounts a local brain.
# Usage: packaging/quickstart.sh [BRAIN [MOUNTPOINT]]     (default: notes ~/brain)
set -euo pipefail
source "$(dirname "$0")/setup.sh"

need_venv ''
exec env -u JB_ENDPOINT -u JB_TOKEN brainfs mount --create -- "${1:-notes}" "${2:-$HOME/brain}"
