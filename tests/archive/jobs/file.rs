//! The job file: how it may be written, and what is refused.

use super::Home;
use crate::need_root;

const CLEAN: &str = r#"[jobs.j]
sources = ["src"]
archive = "store/"
exclude = ["sub/"]
keep = { last = 1 }
before = ["""
echo one > hook.txt
echo two >> hook.txt
"""]
"#;

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let utf16 = CLEAN.encode_utf16().flat_map(u16::to_le_bytes);
    let without_lists = CLEAN.replace("[\"", "\"").replace("\"]", "\"");
    for text in [
        format!("\u{feff}{CLEAN}").into_bytes(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        [0xff, 0xfe].into_iter().chain(utf16).collect(),
        without_lists.into_bytes(),
        CLEAN.replace("keep = { last = 1 }", "keep-last = \"1\"").into_bytes(),
    ] {
        let home = Home::with_job("");
        home.set_file(text);
        home.sh("jobs run; jobs run; sis restore store out; test -f out/a; test ! -e out/sub").exits(0);
        assert_eq!((home.set_numbers("store"), home.read("hook.txt")), (vec![2], b"one\ntwo\n".to_vec()));
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_nothing_runs() {
    let home = Home::with_job("");
    for (keys, message) in [
        ("exlude = 'x'", "line 6: unknown key `exlude`; did you mean `exclude`?"),
        ("password_file = 'x'", "line 6: unknown key `password_file`; did you mean `password-file`?"),
        ("\nkeep = { dialy = 7 }", "line 7: unknown key `dialy`; did you mean `daily`?"),
        ("kep = { daily = 7 }", "did you mean `keep`?"),
        ("tags = 'x'", "did you mean `tag`?"),
        ("zzz = 1", "line 6: unknown key `zzz`; the nearest is"),
        ("[job.k]", "line 6: unknown key `job`; did you mean `jobs`?"),
        ("keep = 7", "line 6: `keep` must be a table"),
        ("keep = { daily = -1 }", "`daily` cannot be \"-1\""),
        ("keep = { daily = 1 }\nkeep-daily = 2", "line 7: `keep-daily` is given twice"),
        ("keep = { within = '6m' }", "could be months or minutes"),
        ("encrypt = 'no'", "must be true or false"),
        ("host = ['a', 'b']", "`host` takes one value"),
        ("every = 'nightly'", "it must be hourly, daily"),
        ("host = “a”", "U+201C"),
        ("host = \"a\\u0000\"", "zero byte"),
        ("transfer-to = 'nas:backups'", "write ssh://HOST/PATH"),
        ("exclude-from = '$HOME/x'", "for $HOME write ~"),
        ("transfer-to = '-'", "cannot write to a pipe"),
        ("transfer-to = 'store'", "line 1: the job j transfers to its own archive"),
        ("stdin-from-command = 'true'", "has both sources and"),
        ("exclude-from = '~no-such-user/x'", "names no home directory"),
    ] {
        home.set_job(&format!("before = 'touch ran'\n{keys}"));
        home.sh("jobs run").exits(2).says(message);
    }
    home.set_file("[jobs.j]\nsource = 'src'\n");
    home.sh("jobs status").exits(2).says("line 2: unknown key `source`; did you mean `sources`?");
    home.set_file(b"[jobs.j]\nsources = 'caf\xe9'\n");
    home.sh("jobs run").exits(2).says("line 2: this is not UTF-8");
    home.set_file("[jobs.home]\nsources = 'src'\narchive = 'store/'\n");
    home.sh("jobs run home hme").exits(2).says("has no job hme; did you mean home?");
    home.sh("mkfifo fifo; sis run --config fifo").exits(2).says("not a regular file");
    assert!(!home.exists("ran") && !home.exists("store"));
}

#[test]
fn a_file_that_another_user_can_write_is_refused() {
    let home = Home::with_job("before = 'touch ran'");
    home.sh("chmod 606 jobs.toml; jobs run").exits(2).says("chmod go-w");
    home.sh("chmod 600 jobs.toml; setfacl -m u:12345:w jobs.toml; jobs run").exits(2).says("other users can write");
    need_root!();
    home.sh("setfacl -b jobs.toml; chgrp 12345 jobs.toml; chmod 660 jobs.toml; jobs run").exits(2).says("can write");
    home.sh("chmod 644 jobs.toml; chown 12345 jobs.toml; jobs run").exits(2).says("belongs to another user, 12345");
    home.sh("chown 0 jobs.toml; ln -s jobs.toml link; chown -h 12345 link; sis run --config link").exits(2);
    assert!(!home.exists("ran"));
    home.sh("chown -h 0 link; sis run --config link; test -e ran").exits(0);
}

#[test]
fn the_tilde_is_the_home_in_paths_and_patterns() {
    let home = Home::with_job("");
    home.set_file(
        "[jobs.j]\nsources = ['~/']\narchive = '~/../store/'\npassword-file = '~/key'\nexclude-from = '~/list'\n\
         exclude = ['~/.local/', '~/big/*', '!~/big/wanted', '~$*.doc']\n\
         [jobs.above]\nsources = ['~/..']\narchive = 'above/'\nexclude = ['~/big/']",
    );
    let run = home.sh(
        r#"mkdir -p 'real/[me]'; ln -s real link; config=$PWD/jobs.toml; HOME="$PWD/link/[me]"; cd ~
        mkdir -p big sub/big; touch big/{wanted,not} sub/big/x '~$a.doc' listed; echo secret > key; echo '~/listed' > list
        sis run --quiet --config "$config"; cd "${config%/*}"
        sis restore -q real/store out --password-file ~/key; sis restore -q above out2
        test -e 'out2/[me]/sub/big/x'; test ! -e 'out2/[me]/big'; cd out; find . -type f | sort"#,
    );
    assert_eq!(run.stdout, "./big/wanted\n./key\n./list\n./sub/big/x\n");
    assert!(!run.exits(0).stderr.contains("warning"));
}

#[test]
fn jobs_are_found_in_the_users_directory_and_their_paths_start_there() {
    let home = Home::with_job("");
    let script = "export HOME=$PWD/me; mkdir me; sis run --due; (! sis run)
        mkdir -p me/.config/sis/data; cd me/.config/sis; echo x > data/x
        printf '[jobs.j]\nsources = \"data\"\narchive = \"a.sis\"\nafter = \"touch ran\"\n' > jobs.toml; cd /
        sis run; sis status; cd ~; test -e .config/sis/a.sis; test -e .config/sis/ran
        stat -c %a .local/state/sis .local/state/sis/*.json";
    home.run_as_user(script).exits(0).says("there is no job file").says("700\n600\n");
}

#[test]
fn the_example_is_a_job_file_with_and_without_its_comments() {
    let home = Home::with_job("");
    let example = include_str!("../../../packaging/jobs.toml");
    let (first, second) = example.split_once("# [jobs.").unwrap();
    home.set_file(format!("{first}[jobs.{}", second.replace("\n# ", "\n")));
    home.sh("jobs status").exits(1).says("home has never run").says("database has never run");
}
