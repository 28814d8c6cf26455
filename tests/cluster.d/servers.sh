# shellcheck shell=bash
# Two disks, 0 and 1, on NBD or Ceph servers in the current folder. Each host reaches them through clients of its own.
# $engine is nbd or rbd. If $limit_mb is set, each disk can be read at that many MB/s.

declare -A pids

await() {
    local give_up=$((SECONDS + 120))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < give_up)) || { echo "waited in vain for: $*" >&2; return 1; }
        sleep 0.2
    done
}

# spawn NAME COMMAND...
spawn() {
    "${@:2}" >>"$1.log" 2>&1 &
    pids[$1]=$!
}

end() {
    kill -KILL "${pids[$1]}" 2>/dev/null || true
    wait "${pids[$1]}" 2>/dev/null || true
}

nbd_serve() {
    local filters=() settings=()
    if [[ -n ${limit_mb:-} ]]; then
        # One piece of 64 KiB at a time.
        filters=(--filter=noparallel --filter=blocksize --filter=delay)
        settings=(serialize=all-requests maxdata=64K "rdelay=$((65 / limit_mb))ms")
    fi
    spawn "server$1" nbdkit --foreground --ipaddr 127.0.0.1 --port $((10900 + $1)) "${filters[@]}" file "disk$1.img" "${settings[@]}"
    await nbdinfo --size "nbd://127.0.0.1:$((10900 + $1))"
}

nbd_start() {
    truncate --size 1G disk0.img disk1.img
    nbd_serve 0
    nbd_serve 1
}

nbd_connect_one() {
    mkdir -p "$1.$2"
    spawn "client-$1.$2" nbdfuse "$1.$2/disk" "nbd://127.0.0.1:$((10900 + $2))"
    await test -e "$1.$2/disk"
}

nbd_connect() {
    nbd_connect_one "$1" 0
    nbd_connect_one "$1" 1
    disks=("$PWD/$1".{0,1}/disk)
}

rbd_serve() {
    spawn "server$1" ceph-osd --foreground --id "$1"
}

rbd_start() {
    local number cluster uuid
    cluster=$(</proc/sys/kernel/random/uuid)
    export CEPH_CONF=$PWD/ceph.conf
    cat >"$CEPH_CONF" <<END
[global]
fsid = $cluster
mon_host = v2:127.0.0.1:3300
public_addr = 127.0.0.1
ms_bind_msgr1 = false
auth_client_required = none
auth_cluster_required = none
auth_service_required = none
keyring = /dev/null
run_dir = /run
log_file = /dev/null
mon_cluster_log_file = /dev/null
crash_dir = $PWD
mon_data = $PWD/monitor
osd_data = $PWD/store\$id
mon_data_avail_crit = 1
# One copy, so that half of each image is out of reach while a server is.
osd_pool_default_size = 1
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0
bluestore_block_size = 3G
rbd_cache = false
rbd_qos_read_bps_limit = $((${limit_mb:-0} * 1000000))
END
    monmaptool --create --fsid "$cluster" --addv only '[v2:127.0.0.1:3300]' monitors >/dev/null
    ceph-mon --mkfs --id only --monmap monitors
    spawn monitor ceph-mon --foreground --id only
    for number in 0 1; do
        uuid=$(</proc/sys/kernel/random/uuid)
        mkdir "store$(ceph osd new "$uuid")"
        ceph-osd --mkfs --id "$number" --osd-uuid "$uuid" --no-mon-config &>"server$number.log"
        rbd_serve "$number"
    done
    await sh -c 'ceph osd stat --format json | jq --exit-status ".num_up_osds == 2"'
    ceph osd pool create rbd 32 &>/dev/null
    rbd pool init rbd
    for number in 0 1; do
        rbd create --size 512M --no-progress ${is_written:+--thick-provision} "disk$number"
    done
}

rbd_connect() {
    mkdir "$1.images"
    spawn "client-$1" rbd-fuse -f -c "$CEPH_CONF" -p rbd "$1.images"
    await test -e "$1.images/disk1"
    disks=("$PWD/$1.images"/disk{0,1})
}
