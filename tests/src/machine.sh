#!/usr/bin/env bash
# Turns a private mount namespace into a machine of its own. Arguments: the package, then each disk's name and device.
set -Eeuo pipefail
trap 'echo "failed: $BASH_COMMAND" >&2' ERR
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

# This namespace's copies of other pools' mounts would keep those pools from closing.
umount --all --lazy --no-mtab --internal-only --no-canonicalize --types fuse.tactfs,fuseblk.tactfs || true

machine=$PWD/machine
mkdir -p "$machine"
mount --no-mtab -t tmpfs tmpfs "$machine"
mkdir "$machine"/{package,etc,work,dev,unplugged}
dpkg-deb --extract "$1" "$machine/package"
shift
while (($# > 0)); do
    cp -a "$2" "$machine/unplugged/$1"
    shift 2
done
cp -a /dev/{null,zero,urandom,fuse,fd,stdin,stdout,stderr} "$machine/dev"
ln -s "$PWD/log" "$machine/dev/log"

mount --no-mtab -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /srv
mount --bind "$machine/dev" /dev
mount -t overlay -o "lowerdir=$machine/package/usr:/usr" overlay /usr
mount -t overlay -o "lowerdir=/etc,upperdir=$machine/etc,workdir=$machine/work" overlay /etc
: >/etc/fstab

plug() { (cd "$machine/unplugged" && cp -a "$@" /dev); }
unplug() { (cd /dev && rm "$@"); }

# Runs a command that must fail, and say something that matches $1.
refused() {
    local said
    if said=$("${@:2}" 2>&1) || ! grep -Eq -- "$1" <<<"$said"; then
        echo "expected a refusal with '$1' from ${*:2}, and got: $said" >&2
        return 1
    fi
}

# Runs a command that must succeed, and say something that matches $1.
says() {
    local said
    if ! said=$("${@:2}" 2>&1) || ! grep -Eq -- "$1" <<<"$said"; then
        echo "expected '$1' from ${*:2}, and got: $said" >&2
        return 1
    fi
}

# The test's time limit ends the wait.
eventually() {
    until "$@" 2>/dev/null; do sleep 0.02; done
}
