//! Awkward trees in `src`. Each step adds what a further tar format can hold.

use crate::common::{Scratch, noise};

/// What even v7 holds.
pub fn plain(scratch: &Scratch) {
    scratch.write("src/large", noise(1, 2_500_000));
    scratch.write("src/dir/block", noise(2, 512));
    scratch.ok(r"cd src; mkdir -p dir/empty closed; : > nothing; echo one > 'dir/with space'; cp large dir/copy
        echo fe > $'name\xfe'; echo ff > $'name\xff'; echo line > $'new\nline'; echo accent > café
        ln dir/block hard; ln dir/block dir/hard; ln -s ../large dir/up; ln -s /no/such dir/absolute; ln -s $'\xff' odd
        echo x > closed/inside; chmod 555 closed; chmod 4711 large; chmod 1777 dir/empty; chmod 400 nothing
        head -c 200000 /dev/zero > zeros
        find . -exec touch -h -d '2001-02-03 04:05:06' {} +");
}

/// What ustar adds: paths up to 255 bytes, FIFOs and devices.
pub fn ustar(scratch: &Scratch) {
    plain(scratch);
    scratch
        .ok(r#"cd src; d=$(printf 'd%.0s' {1..90}); mkdir $d; echo split > $d/$(printf 'f%.0s' {1..100}); mkfifo fifo
        if [ "$(id -u)" = 0 ]; then mknod char c 1 3; mknod block b 259 70000; chown 1234:5678 dir/copy; fi"#);
}

/// What GNU's format adds: any length of name, any number, and holes.
pub fn gnu(scratch: &Scratch) {
    ustar(scratch);
    scratch.ok(
        r#"cd src; n=$(printf 'n%.0s' {1..250}); mkdir -p $n/$n; echo deep > $n/$n/$n; ln $n/$n/$n zlink; ln -s $n/$n/$n long
        echo bytes > $n/$'\xfe'; echo old > old; touch -d '1960-01-01' old; echo new > new; touch -d '2300-01-01' new
        if [ "$(id -u)" = 0 ]; then chown 3000000000:4000000000 new; fi
        truncate -s 1M all-hole; truncate -s 9G huge; echo end >> huge; head -c 8192 large > $n/tail; truncate -s 3M $n/tail
        for i in {1..60}; do dd if=large of=comb bs=4k count=1 skip=$i seek=$((i * 5)) conv=notrunc status=none; done"#,
    );
}

/// What PAX adds: nanoseconds, xattrs and ACLs.
pub fn pax(scratch: &Scratch) {
    gnu(scratch);
    scratch.ok(r#"cd src; echo attributes > marked; mkdir shared; echo before > shared/before; echo acl > listed
        setfattr -n user.binary -v 0x000a3d00ff0a marked; setfattr -n user.empty marked; setfattr -n user.dir -v 1 dir
        setfacl -m u:daemon:rwx,g:4321:r,g::-,m::rw listed; setfacl -d -m u:4321:rx shared; echo after > shared/after
        if [ "$(id -u)" = 0 ]; then setcap cap_net_raw+p marked; fi
        touch -d '2020-01-01 00:00:00.000000001' marked; touch -h -d '2020-01-01 00:00:00.5' odd dir"#);
}

/// Extracts `t.tar` into `into`, keeping all that the program can.
pub fn extract(scratch: &Scratch, program: &str, into: &str) {
    let flags = if program == "tar" { "--xattrs --xattrs-include='*'" } else { "--xattrs" };
    scratch.ok(&format!("mkdir {into}; LC_ALL=C.UTF-8 {program} -xpf t.tar -C {into} --numeric-owner --acls {flags}"));
}
