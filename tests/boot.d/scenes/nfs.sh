# shellcheck shell=bash
# So are readers behind the kernel's NFS server.

first_boot() {
    echo '/srv/media 127.0.0.1(ro,no_subtree_check,fsid=1)' >/etc/exports
    systemctl start nfs-server
    mkdir /mnt/nfs
    mount -t nfs -o vers=4.2 127.0.0.1:/srv/media /mnt/nfs
    # Streams of an earlier scene keep their places for a while.
    within 30 status_has /srv/media '.streams == []'
    echo 1 >/proc/sys/vm/drop_caches
    local status=0
    films_are_streams /mnt/nfs || status=$?
    cmp /host/films/40000.mp3 /mnt/nfs/40000.mp3
    umount /mnt/nfs
    systemctl stop nfs-server
    return "$status"
}
