//! Object stores, and proxies before them, that do not do what they acknowledge.

use crate::common::object_stores::Bucket;
use crate::common::s3::{Action, Request};
use crate::common::{Outcome, Scratch, noise};
use crate::place::{Backend, Place};
use crate::s3::with_a_set;

fn ignore_conditions(request: &mut Request) -> Action {
    request.headers.retain(|header| !header.starts_with("if-none-match"));
    Action::Pass
}

/// The server stores only the start of each object of this kind, and says that all is well.
fn cut_short(place: &Place, kind: &'static str) {
    place.s3().set_rule(move |request| {
        if request.is("PUT", kind) {
            request.body.truncate(100);
            request
                .headers
                .retain(|header| !header.starts_with("content-length") && !header.starts_with("content-md5"));
            request.headers.push("content-length: 100".into());
        }
        Action::Pass
    });
}

#[test]
fn an_archive_that_was_copied_to_a_server_that_ignores_conditions_takes_racing_backups() {
    let place = with_a_set();
    place.set_object("lock", None);
    place.s3().set_rule(ignore_conditions);
    place.ok("for n in 1 2 3; do sis backup new $A & jobs[n]=$!; done
        for job in ${jobs[@]}; do wait $job; done; sis check $A");
    assert_eq!(place.sets().len(), 4);
    place.assert_restores(1, "src");
}

#[test]
fn a_writer_that_may_not_delete_tries_the_server_once_and_then_sends_no_condition() {
    let place = Place::new(Backend::S3);
    let no_deleting = |request: &Request| request.is("DELETE", "").then_some(Action::Refuse(403, "AccessDenied"));
    place.s3().set_rule(move |request| {
        let is_conditional = request.header("if-none-match").is_some();
        assert!(!is_conditional || request.is("PUT", "/lock"), "{request:?}");
        no_deleting(request).unwrap_or_else(|| ignore_conditions(request))
    });
    place.ok("mkdir src; AWS_MAX_ATTEMPTS=1 sis backup src $A");
    assert_eq!(place.s3().take_served().iter().filter(|it| it.request.is("PUT", "/lock")).count(), 2);

    place.s3().set_rule(move |request| no_deleting(request).unwrap_or(Action::Pass));
    place.set_object("lock", None);
    place.ok("sis backup src $A; sis backup src $A; sis check $A");
    assert_eq!(place.sets().len(), 3);
}

#[test]
fn a_server_that_does_not_implement_conditions_takes_every_command() {
    for status in [501, 400] {
        let place = Place::new(Backend::S3);
        place.s3().set_rule(move |request| match request.header("if-none-match") {
            Some(_) => Action::Refuse(status, "NotImplemented"),
            None => Action::Pass,
        });
        place.ok("mkdir src; echo 1 > src/a; sis backup src $A; echo 2 > src/a; sis backup src $A
            sis forget $A 1 --grace 0; sis check --repair $A");
        assert_eq!(place.sets(), [2]);
        place.assert_restores(2, "src");
    }
}

#[test]
fn a_backup_fails_if_the_server_does_not_keep_its_pack_or_its_set() {
    for (kind, cause) in [("/packs/", "did not keep"), ("/sets/", "does not read back")] {
        let place = with_a_set();
        cut_short(&place, kind);
        place.run("sis backup new $A").exits(1).says(cause);
        place.assert_restores(1, "src");
    }
}

#[test]
fn forget_deletes_no_pack_whose_copy_the_server_did_not_keep() {
    let place = with_a_set();
    place.write("src/passing", noise(2, 90_000));
    place.write("src/staying", noise(3, 50_000));
    place.ok("sis backup src $A; rm src/passing; sis backup src $A");
    cut_short(&place, "/packs/");
    place.run("sis forget $A 2 --grace 0").exits(1).says("does not read back").says("Forgot 1 set");
    place.assert_restores(3, "src");
}

#[test]
fn the_404_of_a_proxy_is_not_taken_for_a_lost_object() {
    let place = with_a_set();
    let before = place.objects();
    for kind in ["/packs/", "/index/", "/sets/", "/config", "list-type"] {
        place.s3().set_rule(move |request| if request.is("GET", kind) { Action::NotFoundPage } else { Action::Pass });
        for command in ["check $A", "check $A --repair", "restore $A out", "backup src $A", "forget $A --keep-last 1"] {
            let failed = place.run(&format!("AWS_MAX_ATTEMPTS=1 sis {command} --no-cache"));
            let failed = failed.exits(1).says("not that of an S3 server");
            assert!(!failed.stderr.contains("damage") && !failed.stderr.contains("lost"), "{failed:?}");
        }
        assert!(place.objects() == before, "{kind}");
    }
}

#[test]
fn a_server_that_ignores_ranges_gives_the_same_files() {
    let place = Place::new(Backend::S3);
    (0..4).for_each(|file| place.write(format!("src/{file}"), noise(file, 1 << 20)));
    place.s3().set_rule(|request| {
        request.headers.retain(|header| !header.starts_with("range"));
        Action::Pass
    });
    place.ok("sis backup src $A; rm src/0; sis backup src $A; sis restore $A one 2; cmp src/2 one/2");
    place.ok("sis forget $A 1 --grace 0; sis check $A");
    place.assert_restores(2, "src");
    // An object that is empty, or ends before the range starts, is damage here as it is anywhere.
    let pack = place.objects().into_iter().max_by_key(|(_, bytes)| bytes.len()).unwrap();
    for length in [1000, 0] {
        place.set_object(&pack.0, Some(&pack.1[..length]));
        place.run("sis check $A").exits(4);
    }
}

#[test]
fn the_page_of_a_proxy_is_not_taken_for_a_whole_object() {
    let place = with_a_set();
    let before = place.objects();
    place.s3().set_rule(|request| if request.is("GET", "/packs/") { Action::Answer("Log in") } else { Action::Pass });
    place.run("AWS_MAX_ATTEMPTS=1 sis check --repair $A").exits(1).says("not that of an S3 server");
    assert!(place.objects() == before);
}

#[test]
fn every_upload_has_a_signed_checksum_that_any_server_knows() {
    let place = Place::new(Backend::S3);
    place.s3().set_rule(|request| {
        let is_signed = request.header("authorization").unwrap().contains("content-md5");
        if request.headers.iter().any(|header| header.starts_with("x-amz-checksum")) {
            Action::Refuse(400, "InvalidArgument")
        } else if request.method == "PUT" && !is_signed {
            Action::Refuse(400, "InvalidRequest")
        } else {
            Action::Pass
        }
    });
    place.ok("mkdir src; for n in 1 2 3; do echo $n > src/a; sis backup src $A; done; sis forget $A 1 2 --grace 0");
    assert_eq!(place.sets(), [3]);
}

#[test]
fn a_bucket_with_object_lock_takes_backups_and_keeps_what_is_forgotten() {
    let Some(bucket) = Bucket::locked() else { return };
    let scratch = Scratch::new();
    let script = "mkdir src; for n in 1 2 3; do echo $n > src/a; sis backup src $A; done
        sis forget $A 1 2 --grace 0; sis check $A; sis restore $A out";
    Outcome::of(bucket.attach(&mut scratch.script(script)).env("A", bucket.url())).exits(0);
    scratch.assert_same("src", "out");
    assert_eq!(bucket.keys("sets/"), ["3"]);
    let versions = String::from_utf8(bucket.call("GET", "?versions=", &[])).unwrap();
    let kept = |key: &str| versions.matches(&format!("<Version><Key>{key}</Key>")).count();
    assert_eq!((kept("sets/1"), kept("lock")), (1, 1), "{versions}");
}
