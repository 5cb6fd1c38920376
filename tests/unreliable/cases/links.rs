//! `link` fails with an error that says nothing, on a file system that has unnamed files. strace makes one.

use crate::common::{Scratch, noise};
use crate::support::LOCAL_ARCHIVES;

#[test]
fn backup_restore_forget_and_export_work_whatever_link_answers() {
    for (spelling, error) in
        LOCAL_ARCHIVES.into_iter().flat_map(|spelling| ["EIO", "EINVAL"].map(|error| (spelling, error)))
    {
        let scratch = Scratch::new();
        scratch.write("src/dir/large", noise(1, 3_000_000));
        scratch.ok("cd src; echo small > small; chmod 640 small; setfattr -n user.k -v v small; truncate -s 1M holes");
        let sis =
            format!("strace -f -qq -o ../trace -e trace=linkat,renameat2 -e inject=linkat,renameat2:error={error} sis");
        scratch.ok(&format!(
            "{sis} backup src {spelling}; {sis} backup src {spelling}; {sis} forget {spelling} 1; {sis} restore {spelling} out
             grep -q 'linkat.*INJECTED' ../trace; {sis} export {spelling} out.tar; tar -df out.tar -C src; sis check {spelling}"
        ));
        scratch.assert_same("src", "out");

        scratch.ok(&format!("ln src/small src/twin; sis backup src {spelling}"));
        scratch.ok(&format!("{sis} restore {spelling} copies; cmp src/twin copies/twin")).says("is a copy");
        assert_eq!(scratch.ok("find . -name '.sis-partial-*'").stdout, "");
    }
}
