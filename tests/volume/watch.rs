//! `sis dedupe-dir --watch`

use std::process::Child;

use rustix::process::{Pid, Signal, kill_process};

use crate::site::*;

struct Service<'a> {
    site: &'a Site<'a>,
    child: Child,
}

impl<'a> Service<'a> {
    /// Returns once the first scan is over, which the merging of two files shows.
    fn start(site: &'a Site<'a>, before: &str, seed: u64) -> Self {
        let content = site.copies(seed, &[&format!("first-{seed}"), &format!("second-{seed}")]);
        let script = format!("exec {before} sis dedupe-dir d/v --watch --link {} > log 2>&1", site.method);
        let service = Self { site, child: site.script(&script).spawn().unwrap() };
        service.expect("Merged");
        assert!(site.read(format!("d/v/first-{seed}")) == content);
        service
    }

    fn expect(&self, text: &str) {
        eventually(text, || self.site.run("cat log").stdout.contains(text));
    }

    #[track_caller]
    fn reaches(&self, links: u64, store_files: u64) {
        eventually("the figures", || {
            let stats = self.site.ok("sis stats d/v --json").json();
            (&stats["links"], &stats["store_files"]) == (&links.into(), &store_files.into())
        });
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}

fn merges_as_files_appear(setup: Setup) {
    on(&[setup], |site| {
        site.copies(1, &["old/alone"]);
        let mut service = Service::start(site, "", 9);
        let content = site.copies(1, &["new/deep/twin"]);
        site.copies(9, &["third"]);
        site.ok(
            "mkdir d/outside; head -c 50000 /dev/urandom | tee d/outside/x > d/outside/y; mv d/outside d/v/arrived",
        );
        service.reaches(7, 3);

        site.ok("cd d/v; mv new renamed; rm -r arrived first-9 third; echo edited > second-9");
        site.copies(1, &["renamed/deep/triplet"]);
        service.reaches(3, 1);
        assert!(site.read("d/v/renamed/deep/twin") == content && site.read("d/v/renamed/deep/triplet") == content);
        service.signal(Signal::TERM);
        assert_eq!(service.child.wait().unwrap().code(), Some(130));
        site.assert_clean();
    });
}

#[test]
fn clones_are_made_as_duplicates_appear_and_store_files_go_with_their_links() {
    merges_as_files_appear(XFS);
}

#[test]
fn stubs_are_made_as_duplicates_appear_and_store_files_go_with_their_links() {
    merges_as_files_appear(STUB);
}

#[test]
fn a_file_is_left_alone_while_it_is_open_and_merged_once_it_is_closed() {
    on(&[XFS], |site| {
        let service = Service::start(site, "", 9);
        site.copies(9, &["open", "closed"]);
        let mut holder =
            site.script("exec 3>>d/v/open; touch held; read -r").stdin(std::process::Stdio::piped()).spawn().unwrap();
        eventually("the file is open", || site.path("held").exists());
        site.copies(8, &["later", "later-too"]);
        eventually("later files are merged", || site.store_files() == 2);
        drop(holder.stdin.take());
        holder.wait().unwrap();
        service.reaches(6, 2);
        assert!(!site.ok("cat log").stdout.contains("left out"));
    });
}

#[test]
fn a_gap_in_the_events_causes_a_rescan() {
    on(&[XFS], |site| {
        let service = Service::start(site, "", 9);
        service.signal(Signal::STOP);
        let limit: usize = site.ok("cat /proc/sys/fs/inotify/max_queued_events").stdout.trim().parse().unwrap();
        (0..=limit).for_each(|n| site.write(format!("d/v/noise-{}", n % 2), ""));
        site.copies(1, &["unseen/a", "unseen/b"]);
        service.signal(Signal::CONT);
        service.reaches(4, 2);
    });
}

#[test]
fn the_queue_outlives_a_kill_and_a_restart_rescans() {
    on(&[XFS], |site| {
        let service = Service::start(site, "", 9);
        let queued = || site.run("sqlite3 d/v/.sis/catalog 'SELECT path FROM queue'").stdout;
        eventually("the path is queued", || {
            site.copies(9, &["queued"]);
            queued().contains("queued")
        });
        drop(service);
        site.copies(1, &["while-down/a", "while-down/b"]);
        Service::start(site, "", 8).reaches(7, 3);
    });
}

#[test]
fn an_exhausted_watch_limit_is_explained_and_the_work_is_done_all_the_same() {
    on(&[XFS], |site| {
        site.copies(1, &["sub/a", "sub/b"]);
        let limit = "strace -D -f -qq -o /dev/null -e trace=inotify_add_watch -e inject=inotify_add_watch:error=ENOSPC";
        let service = Service::start(site, limit, 9);
        service.expect("fs.inotify.max_user_watches");
        service.reaches(4, 2);
    });
}

#[test]
fn a_watcher_ends_and_says_why_once_its_volume_is_expanded() {
    on(&[XFS], |site| {
        let mut service = Service::start(site, "", 9);
        site.ok("sis expand d/v");
        let content = site.copies(1, &["a", "b"]);
        service.expect("no longer a volume");
        assert_eq!(service.child.wait().unwrap().code(), Some(1));
        assert!(site.read("d/v/a") == content && !site.path("d/v/.sis").exists());
    });
}
