# shellcheck shell=bash
# What was moved in or written before `sync` survives a power cut straight after it.

# Suspending syncs, and then freezes the daemon. This kind of it wakes by itself.
first_boot() {
    echo freezer >/sys/power/pm_test
    echo 1 >/sys/module/suspend/parameters/pm_test_delay
    seq 100000 >/srv/media/before-sleep
    echo freeze >/sys/power/state
    kernel_is_untroubled
}

before_cut() {
    cp /host/films/250000.mkv /root/moved
    sync
    mv /root/moved /srv/media
    # It stays open, so nothing else has a reason to make it durable.
    exec 3>/srv/media/open
    sleep infinity >&3 2>&3 &
    local round
    for round in 1 2 3; do
        seq "$round" 20000 >&3
        sync
    done
}

after_cut() {
    local round
    cmp /host/films/250000.mkv /srv/media/moved
    for round in 1 2 3; do seq "$round" 20000; done | cmp - /srv/media/open
}
