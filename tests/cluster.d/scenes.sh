# shellcheck shell=bash
# The scenes of tests/cluster. Each starts in an empty folder, with servers and a blank pair of disks for the host "one".

# shellcheck source=tests/cluster.d/servers.sh
source tests/cluster.d/servers.sh

fail() {
    echo "$*" >&2
    exit 1
}

holds() {
    "$TACTFS" status "$1" --json | jq --exit-status "$2" >/dev/null
}

is_whole() {
    holds "$1" 'all(.disks[]; .state == "online") and .damaged_count == 0 and .halted == null and .work == null'
}

# as HOST ARGUMENTS...: runs tactfs under that host's name.
as() {
    # shellcheck disable=SC2016
    exec unshare --uts sh -c 'hostname "$0" && exec "$@"' "$1" "$TACTFS" "${@:2}"
}

# mount_on HOST OPTIONS DISK...: on the folder of that name.
mount_on() {
    mkdir -p "$1"
    spawn "daemon-$1" as "$1" mount --foreground -o "$2" "${@:3}" "$1"
    await "$TACTFS" status "$1"
}

# refused PATTERN COMMAND...
refused() {
    local said
    if said=$("${@:2}" 2>&1) || [[ $said != *"$1"* ]]; then
        fail "expected a refusal with '$1' from ${*:2}, and got: $said"
    fi
}

# 40 players of 4 Mbit/s ask for more than two disks of 8 MB/s have.
streams() {
    local load=(--streams 40 --bitrate 4M --seconds 24 --small-reads 0) admitted=0 now clean room
    mount_on one cache=512M "${disks[@]}"
    "$TACTFS" bench one "${load[@]}" --prepare &>bench.log
    "$TACTFS" umount one

    mount_on one cache=512M "${disks[@]}"
    "$TACTFS" bench one "${load[@]}" --keep --json >result 2>>bench.log &
    while kill -0 $! 2>/dev/null; do
        now=$("$TACTFS" status one --json | jq '[.streams[] | select(.admitted)] | length')
        admitted=$((now > admitted ? now : admitted))
        sleep 1
    done
    wait $!
    clean=$(jq .streams.clean result)
    holds one '.glitches == 0' || fail "admitted streams have stalled: $("$TACTFS" status one)"
    "$TACTFS" umount one

    # The pool fills a disk from its start, so fio meets written blocks there.
    room=$(fio --name=both --filename="${disks[0]}:${disks[1]}" --readonly --direct=1 --rw=randread --bs=512k --offset=4M \
        --size=380M --ioengine=io_uring --force_async=1 --iodepth=16 --time_based --ramp_time=3 --runtime=8 --output-format=json |
        sed -n '/^{/,$p' | jq '.jobs[0].read.bw_bytes / 500000 | floor')
    echo "        $admitted admitted and $clean clean, where fio's bandwidth allows $room"
    ((admitted * 10 >= room * 8 && clean * 10 >= room * 8)) || fail "that is under 80%"
}

# A piece of 256 KiB four times a second, with its number.
pieces() {
    for ((piece = 0; piece < 120; piece++)); do
        "$@" "$piece"
        sleep 0.25
    done
}

play_piece() {
    dd bs=256K count=1 status=none
}

record_piece() {
    dd if=film of=one/recording bs=256K count=1 skip="$1" seek="$1" conv=notrunc,fsync status=none
}

restart() {
    head -c 30M /dev/urandom >film
    mount_on one cache=32M "${disks[@]}"
    cp film one/film
    "$TACTFS" umount one
    mount_on one cache=32M "${disks[@]}"
    pieces play_piece <one/film >played &
    local player=$!
    pieces record_piece &
    local recorder=$!

    sleep 5
    end server1
    sleep 15
    holds one '.damaged_count == 0 and .halted == null' || fail "a server that is away is taken for a loss"
    "${engine}_serve" 1
    if [[ $engine == nbd ]]; then
        # nbdfuse does not connect again by itself.
        end client-one.1
        umount --lazy one.1 2>/dev/null || true
        nbd_connect_one one 1
    fi
    wait "$player" "$recorder"
    await is_whole one

    # All of the recording was acknowledged, so it must outlast the daemon too.
    end daemon-one
    mount_on one defaults "${disks[@]}"
    for copy in played one/film one/recording; do cmp film "$copy"; done
    "$TACTFS" scrub one >/dev/null
    "$TACTFS" umount one
    "$TACTFS" fsck "${disks[@]}" >/dev/null
}

hosts() {
    local own=("${disks[@]}") paused=("daemon-one")
    head -c 20M /dev/urandom >film
    "${engine}_connect" two
    mount_on one defaults "${own[@]}"
    dd if=film of=one/kept conv=fsync bs=1M status=none
    mkdir two
    refused 'the host "one"' as two mount "${disks[@]}" two
    refused 'the host "one"' as two mount -o ro "${disks[@]}" two
    refused 'the host "one"' as two fsck --repair "${disks[@]}"
    refused 'the host "one"' as two mkfs --force "${disks[@]}"

    # With Ceph the client stands still too, and loses the image's exclusive lock.
    [[ $engine == nbd ]] || paused+=("client-one")
    exec {open}>one/unsynced
    cat film >&"$open"
    for name in "${paused[@]}"; do kill -STOP "${pids[$name]}"; done
    local began=$SECONDS
    mount_on two defaults "${disks[@]}" {open}>&-
    echo "        taken over in $((SECONDS - began)) s"
    dd if=film of=two/new conv=fsync bs=1M status=none
    for name in "${paused[@]}"; do kill -CONT "${pids[$name]}"; done
    exec {open}>&-
    (dd if=film of=one/late conv=fsync bs=1M status=none 2>/dev/null && touch acknowledged) &
    sleep 10
    [[ ! -e acknowledged ]] || fail "the former holder has written"
    # A client on Ceph's blocklist cannot even read the claim.
    [[ $engine == rbd ]] || holds one '.taken_over and (.halted | contains("two"))' || fail "$("$TACTFS" status one)"
    [[ $engine == nbd ]] || end client-one
    end daemon-one
    "$TACTFS" umount --lazy one &>/dev/null || true
    "$TACTFS" scrub two >/dev/null
    "$TACTFS" umount two
    "$TACTFS" fsck "${disks[@]}" >/dev/null

    mount_on two ro "${disks[@]}"
    "${engine}_connect" three
    mount_on three ro "${disks[@]}"
    for copy in {two,three}/{kept,new}; do cmp film "$copy"; done
    [[ ! -e two/late ]] || fail "the former holder has made a file"
    "$TACTFS" umount two
    mount_on two defaults "$PWD"/two.*/disk*
    await holds three '.taken_over'
    "$TACTFS" umount three
}

uses_under_mib() {
    (($(du --total --block-size=1M disk[01].img | tail -n 1 | cut -f 1) < $1))
}

discard() {
    mount_on one defaults "${disks[@]}"
    head -c 10M /dev/urandom | tee kept >one/kept
    head -c 200M /dev/urandom | dd of=one/gone bs=1M conv=fsync status=none
    if uses_under_mib 200; then fail "the exports have not grown"; fi
    rm one/gone
    await uses_under_mib 30
    "$TACTFS" trim one >/dev/null
    "$TACTFS" scrub one >/dev/null
    cmp kept one/kept
}

# play SCENE FOLDER
play() {
    set -E
    trap 'echo "failed: $BASH_COMMAND" >&2' ERR
    cd "$2" || exit
    ip link set lo up
    # This namespace's copies of other pools' mounts would keep those pools from closing.
    umount --all --lazy --no-mtab --internal-only --no-canonicalize --types fuse.tactfs,fuseblk.tactfs || true
    # Keeps the daemons from the machine's systemd, to which their process numbers would mean others.
    mount --no-mtab -t tmpfs tmpfs /run
    engine=${1##*-}
    [[ $1 != streams-* ]] || limit_mb=8
    [[ $1 != *-written-* ]] || is_written=yes
    "${engine}_start"
    "${engine}_connect" one
    "$TACTFS" mkfs "${disks[@]}" >mkfs.log
    grep -q 'over a network' mkfs.log || fail "the disks were not taken for remote ones"
    "${1%%-*}"
}
