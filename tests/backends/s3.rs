//! What only an object store can do to a command: refuse it, drop it, or answer in pages.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use crate::common::object_stores::Bucket;
use crate::common::s3::Action;
use crate::common::{Outcome, Scratch, noise};
use crate::place::{Backend, Place};

pub fn with_a_set() -> Place {
    let place = Place::new(Backend::S3);
    place.write("src/a", noise(1, 50_000));
    place.ok("sis backup src $A; mkdir new; echo new > new/b");
    place
}

fn commands() -> [&'static str; 8] {
    [
        "backup new $A",
        "restore $A out",
        "list $A",
        "check $A",
        "check $A --repair",
        "forget $A 1",
        "export $A t.tar",
        "diff $A 1 src",
    ]
}

#[test]
fn a_missing_bucket_is_named_as_that() {
    let place = with_a_set();
    for command in commands() {
        let failed = place.run(&format!("A=s3://absent/x; sis {command}")).exits(1).says("s3://absent/x");
        assert_eq!(failed.says("the bucket does not exist").stderr.lines().count(), 1);
    }
}

#[test]
fn refused_credentials_fail_at_once_and_are_not_shown() {
    let place = with_a_set();
    let requests = Arc::new(AtomicUsize::new(0));
    let counter = requests.clone();
    place.s3().set_rule(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
        Action::Refuse(403, "SignatureDoesNotMatch")
    });
    for command in commands() {
        let failed = place.run(&format!("AWS_SECRET_ACCESS_KEY=dummy-secret sis {command}")).exits(1);
        assert!(!failed.says("refused the credentials").stderr.contains("dummy-secret"));
        assert!(requests.swap(0, Ordering::Relaxed) <= 2, "{command}");
    }
}

#[test]
fn bad_settings_are_named() {
    let place = with_a_set();
    for (setting, cause) in [
        ("AWS_ALLOW_HTTP=false", "AWS_ALLOW_HTTP=true"),
        ("AWS_ALLOW_HTTP=perhaps", "perhaps"),
        ("AWS_ENDPOINT_URL=${AWS_ENDPOINT_URL#http://}", "AWS_ENDPOINT_URL"),
        ("AWS_ENDPOINT_URL=$AWS_ENDPOINT_URL$'\\r'", "AWS_ENDPOINT_URL"),
        ("AWS_ACCESS_KEY_ID=$'dummy\\n'", "AWS_ACCESS_KEY_ID"),
        ("AWS_REGION='us east'", "AWS_REGION"),
        ("AWS_READ_TIMEOUT=soon", "AWS_READ_TIMEOUT"),
        ("AWS_VIRTUAL_HOSTED_STYLE_REQUEST=2", "AWS_VIRTUAL_HOSTED_STYLE_REQUEST"),
        ("AWS_MAX_ATTEMPTS=0", "AWS_MAX_ATTEMPTS"),
        ("AWS_ENDPOINT_URL=http://127.0.0.1:1 AWS_MAX_ATTEMPTS=2", "no connection to the server"),
    ] {
        place.run(&format!("{setting} sis list $A")).exits(1).says(cause);
    }
}

#[test]
fn a_prefix_with_other_things_in_it_is_refused_and_its_neighbours_are_apart() {
    let place = with_a_set();
    place.s3().call("PUT", "/photos/cat.jpg", b"cat");
    place.run("sis backup src s3://backups/photos").exits(1).says("not a sis archive");
    assert_eq!(place.s3().keys("photos/"), ["cat.jpg"]);
    // A console's "folder", and a name that the archive's name starts with.
    place.s3().call("PUT", "/folder/", b"");
    place.ok("sis backup new s3://backups/folder/; sis backup new ${A%?}; sis backup new 's3://backups/a b+c%/é'");
    place.ok("sis check s3://backups/folder; sis check 's3://backups/a b+c%/é'");
    assert_eq!(place.sets(), [1]);
}

#[test]
fn every_request_may_fail_once_in_any_way() {
    for failure in [Action::Drop, Action::LoseReply, Action::CutReply, Action::Refuse(503, "SlowDown")] {
        let place = Place::new(Backend::S3);
        place.write("src/a", noise(1, 50_000));
        let failed = Mutex::new(HashSet::new());
        place.s3().set_rule(move |request| {
            match failed.lock().unwrap().insert((request.method.clone(), request.target.clone())) {
                true => failure,
                false => Action::Pass,
            }
        });
        place.ok("sis backup src $A; echo more > src/b; sis backup src $A; sis forget $A 1; sis check $A");
        assert_eq!(place.sets(), [2], "{failure:?}");
        place.assert_restores(2, "src");
    }
}

#[test]
fn a_connection_that_drops_for_good_at_any_request_leaves_no_partial_set() {
    let place = with_a_set();
    let saved = place.save();
    for served in 0.. {
        place.put_back(&saved);
        let requests = AtomicUsize::new(0);
        let rule = move |_: &mut _| {
            if requests.fetch_add(1, Ordering::Relaxed) < served { Action::Pass } else { Action::Drop }
        };
        place.s3().set_rule(rule);
        let backup = place.run("AWS_MAX_ATTEMPTS=1 sis backup new $A");
        place.s3().set_rule(|_| Action::Pass);
        if place.save() != saved {
            // Whatever arrived harms no set, and is of use to the next backup.
            let next = place.ok("sis check -q $A; sis backup new $A --json").json();
            place.assert_restores(next["set"].as_u64().unwrap(), "new");
        }
        if backup.code == Some(0) {
            assert!(served > 3);
            break;
        }
        backup.exits(1).says("the connection dropped");
    }
    place.assert_restores(1, "src");
    place.assert_restores(2, "new");
}

#[test]
fn a_server_that_fails_to_answer_is_not_taken_for_damage() {
    let place = with_a_set();
    let before = place.objects();
    for kind in ["/packs/", "/index/", "/sets/"] {
        place.s3().set_rule(move |request| match request.is("GET", kind) {
            true => Action::Refuse(500, "InternalError"),
            false => Action::Pass,
        });
        for command in ["check $A", "check $A --repair", "restore $A out"] {
            place.run(&format!("AWS_MAX_ATTEMPTS=1 sis {command} --no-cache")).exits(1).says("InternalError");
        }
        assert_eq!(place.objects(), before);
    }
}

#[test]
fn listings_are_read_to_their_last_page() {
    let place = with_a_set();
    place.s3().set_rule(|request| {
        if request.is("GET", "list-type=2") {
            request.target += "&max-keys=2";
        }
        Action::Pass
    });
    place.ok("for i in 2 3 4 5; do echo $i > new/$i; sis backup new $A; done; sis check $A");
    assert_eq!(place.sets(), [1, 2, 3, 4, 5]);
    place.assert_restores(5, "new");
    assert!(place.s3().take_served().iter().any(|served| served.request.is("GET", "continuation-token")));
}

#[test]
fn packs_go_up_side_by_side_and_one_small_file_comes_down_with_one_block() {
    const BLOCK: usize = 1 << 20;
    let place = Place::new(Backend::S3);
    for file in 0..90 {
        place.write(format!("src/{file}"), noise(file, 1 << 20));
    }
    let (uploads, overlapped) = (Mutex::new(0), Arc::new(AtomicBool::new(false)));
    let (second_came, seen) = (Condvar::new(), overlapped.clone());
    place.s3().set_rule(move |request| {
        if request.is("PUT", "/packs/") {
            let mut uploads = uploads.lock().unwrap();
            *uploads += 1;
            second_came.notify_all();
            if *uploads == 1 {
                let waited = second_came.wait_timeout_while(uploads, Duration::from_secs(100), |uploads| *uploads == 1);
                seen.store(!waited.unwrap().1.timed_out(), Ordering::Relaxed);
            }
        }
        Action::Pass
    });
    place.ok("sis backup src $A");
    assert!(overlapped.load(Ordering::Relaxed), "no second pack was sent while the first was held back");
    place.s3().take_served();
    place.ok("sis restore $A out 42; cmp src/42 out/42");
    let fetched: Vec<usize> = place.s3().take_served().iter().map(|served| served.reply_length).collect();
    assert!(fetched.iter().sum::<usize>() < BLOCK + BLOCK / 8, "{fetched:?}");
    assert_eq!(fetched.iter().filter(|&&length| length > 1 << 20).count(), 1, "{fetched:?}");
}

#[test]
fn a_machine_without_certificates_reaches_a_plain_server_and_says_why_it_reaches_no_other() {
    let place = with_a_set();
    let bare = "export SSL_CERT_FILE=/dev/null SSL_CERT_DIR=/nonexistent";
    place.ok(&format!("{bare}; sis list $A"));
    place.run(&format!("{bare}; AWS_ENDPOINT_URL=https://127.0.0.1:1 sis list $A")).exits(1).says("certificates");
}

#[test]
fn an_export_fetches_each_block_once_though_names_and_blocks_are_in_different_orders() {
    let place = Place::new(Backend::S3);
    for file in 0..90 {
        place.write(format!("src/{}/{}", file / 9, file % 9), noise(file, 1 << 20));
    }
    place.ok("sis backup src $A");
    place.s3().take_served();
    place.ok("sis export $A - | tar -df - -C src");
    let fetched: usize = place.s3().take_served().iter().map(|served| served.reply_length).sum();
    assert!((90 << 20..91 << 20).contains(&fetched), "{fetched}");
}

#[test]
fn a_silent_server_is_asked_again() {
    let place = with_a_set();
    let met = Mutex::new(HashSet::new());
    place.s3().set_rule(move |request| {
        let is_first = request.target.contains("/packs/") && met.lock().unwrap().insert(request.method.clone());
        if is_first { Action::Stall } else { Action::Pass }
    });
    place.ok("export AWS_READ_TIMEOUT=1s; sis backup new $A; sis restore $A out --no-cache");
    place.assert_same("new", "out");
    place.s3().set_rule(|_| Action::Stall);
    place.run("AWS_READ_TIMEOUT=100ms AWS_MAX_ATTEMPTS=1 sis list $A").exits(1).says("gave no answer");
}

#[test]
fn an_outage_is_announced_once_and_waited_out() {
    let place = with_a_set();
    let failures = AtomicUsize::new(0);
    place.s3().set_rule(move |request| {
        let fails = request.is("PUT", "/sets/") && failures.fetch_add(1, Ordering::Relaxed) < 5;
        if fails { Action::Drop } else { Action::Pass }
    });
    let backup = place.ok("sis backup new $A");
    assert_eq!(backup.stderr.matches("waiting for the server, for up to 5 minutes").count(), 1, "{backup:?}");
    place.assert_restores(2, "new");
}

#[test]
fn ctrl_c_ends_the_wait_for_a_server() {
    let place = with_a_set();
    place.s3().set_rule(|_| Action::Refuse(503, "SlowDown"));
    // A `list` that has to be ended by force says nothing.
    let script = "mkfifo log; sis list $A 2>log & exec <log; read -r warning; kill $!; echo $warning; cat; wait $!";
    let list = place.run(script).exits(130);
    assert!(list.stdout.ends_with("for up to 5 minutes\nerror: interrupted\n"), "{list:?}");
}

#[test]
fn connections_are_kept_alive() {
    let Some(bucket) = Bucket::on_minio() else { return };
    let scratch = Scratch::new();
    scratch.write("src/a", noise(1, 50_000));
    let url = bucket.url();
    let script = format!(
        "sis backup src {url}; echo b > src/b; strace -f -o calls -e connect,writev,sendto sis backup src {url}"
    );
    Outcome::of(bucket.attach(&mut scratch.script(&script))).exits(0);
    let calls = String::from_utf8(scratch.read("calls")).unwrap();
    let requests = calls.matches("\"GET /").count() + calls.matches("\"PUT /").count();
    assert!((1..=requests / 2).contains(&calls.matches("AF_INET").count()), "{calls}");
}
