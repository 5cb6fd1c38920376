//! `link` fails with an error that says nothing, on a file system that has unnamed files. strace makes one.

use crate::common::{Scratch, noise};
use crate::support::HOMES;

#[test]
fn backup_restore_forget_and_export_work_whatever_link_answers() {
    for (home, error) in HOMES.into_iter().flat_map(|home| ["EIO", "EINVAL"].map(|error| (home, error))) {
        let scratch = Scratch::new();
        scratch.write("src/dir/large", noise(1, 3_000_000));
        scratch.ok("cd src; echo small > small; chmod 640 small; setfattr -n user.k -v v small; truncate -s 1M holes");
        let sis =
            format!("strace -f -qq -o ../trace -e trace=linkat,renameat2 -e inject=linkat,renameat2:error={error} sis");
        scratch.ok(&format!(
            "{sis} backup src {home}; {sis} backup src {home}; {sis} forget {home} 1; {sis} restore {home} out
             grep -q 'linkat.*INJECTED' ../trace; {sis} export {home} out.tar; tar -df out.tar -C src; sis check {home}"
        ));
        scratch.assert_same("src", "out");

        scratch.ok(&format!("ln src/small src/twin; sis backup src {home}"));
        scratch.ok(&format!("{sis} restore {home} copies; cmp src/twin copies/twin")).says("is a copy");
        assert_eq!(scratch.ok("find . -name '.sis-partial-*'").stdout, "");
    }
}
