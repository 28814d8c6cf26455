#!/usr/bin/env bash
# Takes a pool through its life as the user nobody. Root starts it in a private mount namespace, in a folder that holds
# the tactfs binary and the film named by $1.
set -euxo pipefail

# This namespace's copies of other pools' mounts would keep those pools from closing.
umount --all --lazy --internal-only --no-canonicalize --types fuse.tactfs || true

# Some machines close /dev/fuse to users, so this namespace gets a node of its own.
mkdir devices
mount -t tmpfs tmpfs devices
mknod -m 666 devices/fuse c 10 229
mount --bind devices/fuse /dev/fuse

install -d -o nobody home
cd home
as_user() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }

as_user mkdir mount
as_user ../tactfs mkfs --size 128M a.img b.img
as_user ../tactfs mount a.img b.img mount
as_user cp "../$1" mount/film
as_user ../tactfs wait mount
as_user ../tactfs umount mount

as_user ../tactfs mount b.img a.img mount
as_user cmp "../$1" mount/film
as_user ../tactfs status mount --json | grep '"online"'
as_user ../tactfs inspect mount/film | grep 'fragments'
as_user ../tactfs umount mount
test -z "$(ls -A mount)"
