#!/usr/bin/env bash
# Installs what is missing and runs the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

need git:git:git vim:vim:vim-enhanced emacs:emacs-nox:emacs-nox rsync:rsync:rsync sqlite3:sqlite3:sqlite \
    inotifywait:inotify-tools:inotify-tools systemd-analyze:systemd:systemd \
    groff:groff-base:groff-base zsh:zsh:zsh fish:fish:fish setpriv:util-linux:util-linux
need_venv test
need_brain_server
cd "$checkout"
exec pytest --numprocesses 3 "$@"
