#!/usr/bin/env bash
# Measures a mounted stub volume, as root, with `sis` on PATH. Usage: live.sh WORKDIR
# Prints a line for each figure: what was measured, its value and its target, separated by tabs.
set -euo pipefail
shopt -s inherit_errexit
export LC_ALL=C

cd "$1"
disk=$PWD/disk
volume=$disk/volume
watcher=

stop_watching() {
    if [[ $watcher ]]; then
        kill "$watcher" || true
        wait "$watcher" || true
        watcher=
    fi
}

clean_up() {
    stop_watching
    umount --recursive --lazy "$disk" || true
    rm -f image ./*.times
}

report() { printf '%s\t%s\t%s\n' "$@"; }
calculate() { awk "BEGIN { printf \"$1\", $2 }"; }
median() { sort -g | awk '{ all[NR] = $1 } END { print all[int((NR + 1) / 2)] }'; }

seconds() {
    local start=$EPOCHREALTIME
    "$@" >&2
    calculate '%.6f\n' "$EPOCHREALTIME - $start"
}

# The median time of several runs of a command, which gets the number of the run as its last argument.
typical() {
    local runs=$1 run
    shift
    for ((run = 0; run < runs; run++)); do seconds "$@" "$run"; done | median
}

drop_caches() {
    sync
    echo 3 > /proc/sys/vm/drop_caches
}

cached_kilobytes() { awk '$1 == "Cached:" { print $2 }' /proc/meminfo; }
read_through() { dd if="$1" of=/dev/null bs="$2" status=none; }
copy_link() { cp "$volume/$1" "$volume/copies/$1.$2"; }
links() { sis stats --json "$volume" | grep -o '"links":[0-9]*' | cut -d: -f2; }

page_cache() {
    local before link
    drop_caches
    read_through "$volume/1.a" 1M
    before=$(cached_kilobytes)
    for link in {1..20}; do read_through "$volume/big.$link" 1M; done
    report "page cache after reading 20 links of 100 MB" \
        "$(calculate '%.0f MB' "($(cached_kilobytes) - $before) * 1.024 / 1000")" "one copy, 100 MB"
}

# What is read, the target, and how many links to one content take turns.
read_speed() {
    local block native mounted run
    for block in 128K 1M; do
        # In turns, so that both meet the same conditions.
        for ((run = 0; run < 31; run++)); do
            seconds read_through "$disk/native" "$block" >&3
            seconds read_through "$volume/big.$((run % $3 + 1))" "$block" >&4
        done 3> native.times 4> mounted.times
        native=$(median < native.times)
        mounted=$(median < mounted.times)
        report "sequential read in blocks of $block, $1" \
            "$(calculate '%.0f%% of native (%.1f GB/s)' "100 * $native / $mounted, 0.1 / $mounted")" "$2"
    done
}

copy_time() {
    mkdir "$volume/copies"
    report "cp of a link of 1 byte" "$(calculate '%.1f ms' "1000 * $(typical 31 copy_link 1.a)")" "the same at any size"
    report "cp of a link of 100 MB" "$(calculate '%.1f ms' "1000 * $(typical 31 copy_link big.1)")" "the same at any size"
    rm -r "$volume/copies"
}

git_status() { git -C "$1/checkout" status --short; }
grep_all() { grep -r --exclude-dir=.git 'not in any file' "$1/checkout" || (($? == 1)); }
untar() { mkdir "$1/untarred.$2" && tar -C "$1/untarred.$2" -xf "$disk/checkout.tar"; }

# The newest release as a git checkout, on the plain disk and as links in the mount.
small_files() {
    local release side work most name run native mounted
    release=$(printf '%s\n' "$SIS_CORPORA"/releases/* | sort -V | tail -n 1)
    tar -C "$release" -cf "$disk/checkout.tar" .
    mkdir "$disk/plain"
    cp -a "$release" "$disk/plain/checkout"
    cp -a "$release" "$volume/twin"
    sis cp --quiet "$volume/twin" "$volume/checkout"
    for side in "$disk/plain" "$volume"; do
        git -C "$side/checkout" init --quiet
        git -C "$side/checkout" add --all
        git -C "$side/checkout" -c user.name=sis -c user.email=nobody@sis.invalid -c gc.auto=0 commit --quiet -m all
    done
    for work in "git_status 2 git status" "grep_all 4 grep -r" "untar 3 tar -x"; do
        read -r work most name <<< "$work"
        "$work" "$disk/plain" first
        "$work" "$volume" first
        for ((run = 0; run < 5; run++)); do
            sync
            sleep 2
            seconds "$work" "$disk/plain" "$run" >&3
            seconds "$work" "$volume" "$run" >&4
        done 3> native.times 4> mounted.times
        native=$(median < native.times)
        mounted=$(median < mounted.times)
        report "\`$name\` of a Django checkout, two seconds after the last use" \
            "$(calculate '%.1f× the plain disk (%.0f ms)' "$mounted / $native, 1000 * $mounted")" "at most $most×"
    done
    rm -r "$disk/plain" "$volume"/{twin,checkout,untarred.*}
}

wait_for_links() {
    local deadline=$((SECONDS + 120))
    until (($(links) >= $1)); do
        ((SECONDS < deadline)) || { echo "the groveler merged nothing in two minutes" >&2; return 1; }
        sleep 0.2
    done
}

watch() {
    sis dedupe-dir --watch --quiet "$volume" >&2 &
    watcher=$!
}

merge_delay() {
    local before
    head -c 10000000 /dev/urandom > "$volume/first"
    watch
    sleep 15
    before=$(links)
    dd if="$volume/first" of="$volume/second" bs=1M status=none
    report "from the last write of a duplicate of 10 MB to its merge" \
        "$(calculate '%.1f s' "$(seconds wait_for_links $((before + 2)))")" "15 s"
    stop_watching
}

# Reads from the disk and hashes, on every core.
foreground_job() {
    local core job
    local -a jobs=()
    for ((core = 0; core < $(nproc); core++)); do
        for _ in {1..10}; do dd if="$disk/native" bs=1M iflag=direct status=none; done | md5sum > /dev/null &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do wait "$job"; done
}

manners() {
    local alone beside before tree
    for tree in images releases; do cp -a "$SIS_CORPORA/$tree" "$volume/$tree"; done
    drop_caches
    alone=$(typical 5 foreground_job)
    before=$(links)
    watch
    beside=$(typical 5 foreground_job)
    stop_watching
    report "speed of a job on every core and the disk, beside the groveler" \
        "$(calculate '%.0f%% (the groveler made %d links meanwhile)' "100 * $alone / $beside, $(links) - $before")" "90%"
}

# Each program that a deduplicated image has of these must run, and say what it says in the original.
chroots() {
    local image program expected tried=0 ran=0
    sis dedupe-dir --quiet "$volume" >&2 || (($? == 3))
    for image in "$SIS_CORPORA"/images/*/; do
        for program in /bin/bash /bin/ls /usr/bin/perl /usr/bin/dpkg /usr/bin/python3 /usr/bin/git; do
            expected=$(chroot "$image" "$program" --version 2> /dev/null) || continue
            tried=$((tried + 1))
            if [[ $(chroot "$volume/images/$(basename "$image")" "$program" --version) == "$expected" ]]; then
                ran=$((ran + 1))
            fi
        done
    done
    report "programs that ran in a chroot into the deduplicated images" "$ran of $tried" "all"
}

truncate -s 12G image
mkfs.ext4 -q -E lazy_itable_init=0,lazy_journal_init=0 image
mkdir disk
trap clean_up EXIT
mount -o loop image disk
# Otherwise the image would be cached a second time.
losetup --direct-io=on "$(findmnt -no SOURCE disk)"

mkdir "$volume"
head -c 100000000 /dev/urandom > "$disk/native"
for link in {1..20}; do cp "$disk/native" "$volume/big.$link"; done
printf x | tee "$volume/1.a" > "$volume/1.b"
sis dedupe-dir --link stub --min-size 1 --quiet "$volume" >&2

page_cache
read_speed "of a cached link" "50%" 1
read_speed "of 20 links to one cached content in turn" "50%" 20
copy_time
sis unmount --quiet "$volume"
sis mount --quiet --read-only "$volume"
read_speed "of those 20 links on a read-only mount" "90%" 20
sis unmount --quiet "$volume"
sis mount --quiet "$volume"
small_files
merge_delay
manners
chroots
sis unmount --quiet "$volume"
