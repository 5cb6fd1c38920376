//! Restore makes files out of the tree's order, and finishes directories as it leaves them. None of that may show.

use crate::common::{Scratch, noise};

#[test]
fn more_small_files_than_fit_in_memory_at_once_all_come_back() {
    let scratch = Scratch::new();
    // 56 MB of distinct contents, each in two directories far apart.
    for number in 0..1750 {
        for top in ["a", "z"] {
            scratch.write(format!("src/{top}/{}/{number}", number % 37), noise(number, 32_000));
        }
    }
    scratch.ok("chmod 555 src/a/1");
    scratch.assert_round_trip();
}

#[test]
fn closed_directories_at_every_depth_get_their_hard_links_and_large_files() {
    let scratch = Scratch::new();
    let script = "mkdir src; cd src; p=.
        for n in {1..12}; do
            p=$p/d; mkdir -p $p/{plain/sub,linked,empty}; seq $n > $p/plain/sub/small; seq $n 400000 > $p/plain/large
            echo $n > $p/linked/f; ln $p/linked/f top-$n; ln -s ../linked $p/plain/link
        done
        mkdir wide; touch wide/{1..600}; find . -mindepth 1 -type d -exec chmod 500 {} +
        cd ..; sis backup src x.sis; sis restore x.sis out";
    scratch.run_as_user(script).exits(0);
    scratch.assert_same("src", "out");
}

#[test]
fn a_directory_that_cannot_be_made_is_named_once_and_the_rest_is_restored() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{fine,refused/sub}; echo x | tee src/{fine,refused,refused/sub}/small
        seq 900000 | tee src/{fine,refused,refused/sub}/large >/dev/null; touch src/refused/{1..600}
        sis backup src x.sis");
    let refuse = "strace -f -qq -o ../trace -P refused -e trace=mkdirat -e inject=mkdirat:error=EIO";
    let outcome = scratch.run(&format!("{refuse} sis restore x.sis out")).exits(3);
    let named = Vec::from_iter(outcome.stderr.lines().filter(|line| line.contains("refused")));
    assert!(named.len() == 1 && named[0].contains("out/refused: Input/output error"), "{outcome:?}");
    assert_eq!(scratch.files("out"), "fine/large fine/small");
    scratch.ok("sis restore x.sis out; touch -r src out");
    scratch.assert_same("src", "out");
}
