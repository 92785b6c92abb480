#!/usr/bin/env bash
# Installs what is missing and runs each test on one back end. Arguments go to pytest:
# --backends=rest runs the repeats on the others, and --backends=all runs both.
set -euo pipefail
source "$(dirname "$0")/setup.sh"

need git:git:git vim:vim:vim-enhanced emacs:emacs-nox:emacs-nox rsync:rsync:rsync sqlite3:sqlite3:sqlite \
    inotifywait:inotify-tools:inotify-tools systemd-analyze:systemd:systemd \
    groff:groff-base:groff-base zsh:zsh:zsh fish:fish:fish setpriv:util-linux:util-linux curl:curl:curl \
    bindfs:bindfs:bindfs setfacl:acl:acl ssh:openssh-client:openssh-clients \
    /usr/sbin/sshd:openssh-server:openssh-server \
    /usr/sbin/mount.exfat-fuse:exfat-fuse:fuse-exfat /usr/sbin/mkfs.exfat:exfatprogs:exfatprogs
need_venv test
need_brain_server
cd "$checkout"
# Many tests mostly wait, so there are more workers than cores.
exec pytest --numprocesses $(($(nproc) + 2)) --maxprocesses 12 --maxschedchunk 1 --backends=first "$@"
