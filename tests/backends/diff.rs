//! `sis diff` names each path that differs, and how.

use crate::common::Scratch;

/// Each difference as `change path field...`.
fn differences(scratch: &Scratch, arguments: &str) -> Vec<String> {
    let result = scratch.ok(&format!("sis diff --json x.sis {arguments}")).json();
    let line = |it: &serde_json::Value| {
        let words = [&it["change"], &it["path"]].into_iter().chain(it["fields"].as_array().unwrap());
        words.map(|word| word.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    result["differences"].as_array().unwrap().iter().map(line).collect()
}

#[test]
fn each_kind_of_change_shows_between_sets_and_against_a_directory() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir -p src/gone src/type; cd src; echo same | tee content grown mode mtime xattr gone/f type/f a b untouched
        ln -s a link; head -c 100000 /dev/zero > zeros; settle() { find . -exec touch -h -d @1000 {} +; }
        settle; sis backup . ../x.sis
        echo sane > content; echo more >> grown; chmod 600 mode; setfattr -n user.k -v v xattr; ln -f a b; ln -sf b link
        rm -r gone type zeros; truncate -s 100000 zeros; mkdir new; touch new/f type; settle; touch mtime
        sis backup . ../x.sis",
    );
    let expected = [
        "changed b hard_links",
        "changed content content",
        "removed gone",
        "removed gone/f",
        "changed grown content",
        "changed link target",
        "changed mode mode",
        "changed mtime mtime",
        "added new",
        "added new/f",
        "changed type type",
        "removed type/f",
        "changed xattr xattrs",
        "changed zeros holes",
    ];
    for arguments in ["1 2", "1 src", "1"] {
        assert_eq!(differences(&scratch, arguments), expected, "{arguments}");
    }
    scratch.ok("sis diff x.sis 1 2").says("- gone/\n").says("+ new/f\n").says("M mode (mode)\n");
}

#[test]
fn a_restored_copy_does_not_differ() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir -p src/d; seq 1000000 > src/large; ln src/large src/d/same; mkfifo src/fifo; truncate -s 2G src/sparse
        setfacl -m u:1:r src/large; sis backup src x.sis; sis restore x.sis out",
    );
    assert_eq!(differences(&scratch, "latest out"), [""; 0]);
    assert_eq!(scratch.ok("sis diff -q x.sis 1 out").stdout, "");
}

#[test]
fn a_word_that_is_both_a_set_and_a_directory_must_be_spelled_out() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src 1; touch src/a; sis backup src x.sis --name src");
    scratch.run("sis diff x.sis 1 src").exits(2).says("write 1 or ./src");
    assert_eq!(differences(&scratch, "1 1"), [""; 0]);
    assert!(differences(&scratch, "1 ./1").contains(&"removed a".to_owned()));
    scratch.run("sis diff x.sis 1 neither").exits(1).says("neither");
}

#[test]
fn what_cannot_be_read_is_named_and_not_called_removed_or_changed() {
    let scratch = Scratch::new();
    let script = "mkdir -p src/d; echo a | tee src/f src/d/f; sis backup src x.sis; chmod 0 src/f src/d";
    scratch.run_as_user(script).exits(0);
    let compared = scratch.run_as_user("sis diff x.sis 1 src").exits(3).says("src/f").says("src/d");
    assert!(!compared.stdout.contains("content") && !compared.stdout.contains("d/f"), "{compared:?}");
}

#[test]
fn the_archive_inside_its_source_is_no_difference() {
    let scratch = Scratch::new();
    scratch.ok("touch a; sis backup . x.sis; sis backup . x.sis");
    assert_eq!(differences(&scratch, "2 ."), [""; 0]);
}

#[test]
fn by_default_a_set_is_compared_with_its_own_sources_only() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p top/{a,b,c}; touch top/c/other; sis backup top/a top/b x.sis; chmod 700 top/a top/c");
    assert_eq!(differences(&scratch, "1"), ["changed a mode"]);
    scratch.ok("tar -c top | sis import - x.sis");
    scratch.run("sis diff x.sis 2").exits(2).says("name a set or a directory");
}

#[test]
fn a_stub_volume_is_compared_by_what_its_links_stand_for() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; seq 100000 | tee src/a > src/b; setfattr -n user.k -v v src/a; sis backup src x.sis
        sis dedupe-dir src --link stub --no-mount");
    assert_eq!(differences(&scratch, "1 src"), [""; 0]);
}

#[test]
fn paths_narrow_the_comparison_and_one_that_neither_side_has_is_an_error() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{a,ab,same}; seq -f src/same/a-long-name-%g 1000 | xargs touch; touch src/{a,ab}/gone
        sis backup src x.sis; rm src/{a,ab}/gone; touch src/a/new; sis backup src x.sis");
    for sides in ["1 2", "1 src", "1 --path"] {
        assert_eq!(differences(&scratch, &format!("{sides} a")), ["changed a mtime", "removed a/gone", "added a/new"]);
        assert_eq!(differences(&scratch, &format!("{sides} $PWD/src/a/new")), ["added a/new"]);
        assert_eq!(differences(&scratch, &format!("{sides} same/a-long-name-7")), [""; 0]);
        scratch.run(&format!("sis diff x.sis {sides} same/typo")).exits(1).says("same/typo is in neither");
    }
    assert_eq!(differences(&scratch, "1 ab/gone"), ["removed ab/gone"]);
}

#[test]
fn sizes_are_shown_and_the_exit_can_say_whether_anything_differs() {
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir src; cd src; echo 1 > grown; echo 12 > gone; sis backup . ../x.sis; rm gone; seq 1000 | tee grown > new",
    );
    let outcome = scratch.run("sis diff x.sis --exit-code").exits(1).says("- gone  3 B\n").says("+ new  3.89 kB\n");
    outcome.says("M grown (content, mtime)  2 B -> 3.89 kB\n").says("Size: +7.78 kB, -3 B");
    let result = scratch.ok("sis diff x.sis --json --path grown").json();
    assert_eq!((&result["differences"][0]["old_size"], &result["added_bytes"]), (&2.into(), &3891.into()));
    scratch.ok("sis backup src x.sis; sis diff x.sis --exit-code");
}

#[test]
fn what_the_backup_excluded_can_be_hidden_and_no_change_is_hidden_with_it() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{build,cache}; cd src; touch a.o build/f cache/{.skip,f} grows; truncate -s 1M large
        sis backup . ../x.sis --exclude '*.o' --exclude build/ --exclude-if-present .skip --exclude-larger-than 1K
        mkdir marked; touch new new.o marked/{.skip,f}; truncate -s 1M grows; chmod 600 cache/.skip");
    let changes =
        ["changed . mtime", "changed cache/.skip mode", "changed grows content mtime", "added marked", "added new"];
    assert_eq!(differences(&scratch, "1 --hide-excluded"), changes);
    assert!(differences(&scratch, "1").contains(&"added build/f".into()));
    scratch.ok("rm -r src/marked; sis backup src x.sis");
    assert_eq!(differences(&scratch, "2 1 --hide-excluded").len(), 4);
}
