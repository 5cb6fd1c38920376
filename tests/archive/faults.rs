//! Each command that writes is killed, interrupted, refused a system call and left without space: what existed is
//! intact, and the next run succeeds with no manual step. `SIS_KILLS` says at how many moments in all.

use std::collections::BTreeMap;

use crate::common::disk::Disk;
use crate::common::snapshot::Snapshot;
use crate::common::trace::{self, WRITES, signal_at};
use crate::common::{Outcome, Scratch, noise};
use crate::need_root;
use crate::support::setting;

/// With [`WRITES`], the calls that change what is on disk.
const CHANGES: &str = "fsync,fdatasync,syncfs,ftruncate,fallocate,renameat,renameat2,rename,linkat,unlink,unlinkat,\
    mkdir,mkdirat,symlinkat,fchmod,fchown,utimensat,fsetxattr";

#[derive(Debug, Clone, Copy, PartialEq)]
enum Job {
    FirstBackup,
    Backup,
    Import,
    Forget,
    Repair,
    Passphrase,
    Restore,
    Export,
    /// A restore of set 2 over set 1.
    RestoreOver,
    ExportOver,
}

const JOBS: usize = 10;
const LOCAL_ARCHIVES: [&str; 2] = ["disk/x.sis", "disk/x/"];

/// A job and an archive for it. All that the job may change lies in `disk`, which is copied from `start`.
struct Trial<'a> {
    scratch: &'a Scratch,
    job: Job,
    archive: &'static str,
    /// Sets 1 and 2, and the tree as it is now.
    trees: [Snapshot; 3],
}

impl<'a> Trial<'a> {
    fn new(scratch: &'a Scratch, job: Job, archive: &'static str) -> Self {
        scratch.ok("mkdir -p disk src/d; echo old > old; echo new > new; seq 5000 > src/kept; ln -s kept src/link");
        let options = if job == Job::Passphrase { "--encrypt --password-file old" } else { "" };
        let trees = [0, 1, 2].map(|day| {
            scratch.write("src/large", noise(day, 1_500_000));
            (0..8).for_each(|n| scratch.write(format!("src/d/{day}-{n}"), noise(10 * day + n % 6 + 10, 20_000)));
            if day < 2 && job != Job::FirstBackup {
                scratch.ok(&format!("sis backup src {archive} {options}"));
            }
            scratch.snapshot("src")
        });
        match job {
            Job::Import => _ = scratch.ok("tar --format=pax -cf src.tar -C src ."),
            Job::RestoreOver => _ = scratch.ok(&format!("sis restore {archive} disk/out --set 1")),
            Job::ExportOver => _ = scratch.ok(&format!("sis export {archive} disk/out.tar --set 1")),
            Job::Repair => {
                for day in 0..2 {
                    let marker = &noise(day, 1_500_000)[700_000..700_032];
                    let files = scratch.ok("find disk -type f").stdout;
                    let holds = |file: &&str| memchr::memmem::find(&scratch.read(file), marker).is_some();
                    scratch.zero_from(files.lines().find(holds).unwrap(), marker, 2000);
                }
            }
            _ => {}
        }
        scratch.ok("cp -a disk start");
        Self { scratch, job, archive, trees }
    }

    fn command(&self) -> String {
        let command = match self.job {
            Job::FirstBackup | Job::Backup => "backup src @",
            Job::Import => "import src.tar @",
            Job::Forget => "forget @ --keep-last 1",
            Job::Repair => "check --repair @",
            Job::Passphrase => "passphrase @ --password-file old --new-password-file new",
            Job::Restore => "restore @ disk/out",
            Job::Export => "export @ disk/out.tar",
            Job::RestoreOver => "restore @ disk/out --overwrite",
            Job::ExportOver => "export @ disk/out.tar --overwrite",
        };
        format!("sis {}", command.replace('@', self.archive))
    }

    fn reset(&self) {
        self.scratch.ok("find disk -mindepth 1 -delete; cp -a start/. disk");
    }

    /// Moments in the job, as a call and how often one thread has made it. They are spread evenly over the kinds of
    /// call, so that the one rename is as likely to be hit as the hundred writes.
    fn moments(&self, seed: u64) -> Vec<(String, usize)> {
        self.reset();
        let mut by_thread = BTreeMap::<_, usize>::new();
        let lines = trace::calls(self.scratch, &format!("{WRITES},{CHANGES}"), &format!("{} -q", self.command()));
        for line in lines.iter().filter(|line| !line.contains("resumed>")) {
            if let Some((thread, call)) = line.split_once('(').and_then(|(start, _)| start.split_once(' ')) {
                *by_thread.entry((call.trim(), thread)).or_default() += 1;
            }
        }
        let mut counts = BTreeMap::<_, usize>::new();
        by_thread
            .into_iter()
            .for_each(|((call, _), n)| _ = counts.insert(call, n.max(*counts.get(call).unwrap_or(&0))));
        let mut rounds = Vec::new();
        for (call, count) in counts {
            let draw = |nth: usize| blake3::hash(format!("{seed} {:?} {call} {nth}", self.job).as_bytes()).to_string();
            let mut order = Vec::from_iter(1..=count);
            order.sort_by_cached_key(|&nth| draw(nth));
            rounds.extend(order.into_iter().enumerate().map(|(round, nth)| (round, draw(nth), call, nth)));
        }
        rounds.sort();
        rounds.into_iter().map(|(.., call, nth)| (call.to_owned(), nth)).collect()
    }

    /// Checks what a run that `ended` early has left, runs the job again, and checks its result.
    fn assert_recovers(&self, ended: &Outcome) {
        let (scratch, job, [first, second, now]) = (self.scratch, self.job, &self.trees);
        let mut archive = self.archive.to_owned();
        let mut again = self.command();
        if job == Job::Passphrase {
            let is_old = scratch.run(&format!("sis list {archive} --password-file old")).code == Some(0);
            archive += if is_old { " --password-file old" } else { " --password-file new" };
            again = format!("sis passphrase {archive} --new-password-file new");
        }
        let numbers = if job == Job::FirstBackup { Vec::new() } else { scratch.set_numbers(&archive) };
        assert!(job == Job::FirstBackup || numbers.contains(&2) && (numbers[0] == 1 || job == Job::Forget));
        numbers.iter().for_each(|&n| scratch.assert_set(&archive, n, &self.trees[n as usize - 1]));
        // Until a change of passphrase is finished, check rightly reports the copy that the other one opens.
        if !matches!(job, Job::FirstBackup | Job::Repair | Job::Passphrase) {
            scratch.ok(&format!("sis check {archive}"));
        }
        if job == Job::Restore && scratch.exists("disk/out") {
            let left = scratch.snapshot("disk/out");
            let whole = |path| second.0.get(path).is_none_or(|facts| facts.data == left.0[path].data);
            assert!(left.0.keys().all(whole), "a half-written file has its final name");
        }
        if job == Job::Export && scratch.exists("disk/out.tar") {
            scratch.ok("sis export disk/x* - | cmp - disk/out.tar; rm disk/out.tar");
        }
        if job == Job::RestoreOver {
            let left = scratch.snapshot("disk/out");
            for (path, old) in &first.0 {
                let data = &left.0[path].data;
                assert!(*data == old.data || *data == second.0[path].data, "{path:?} is neither old nor new");
            }
        }
        if job == Job::ExportOver {
            scratch.ok("cmp -s start/out.tar disk/out.tar || sis export disk/x* - | cmp - disk/out.tar");
        }
        if ended.code != Some(0) || job == Job::Export {
            scratch.ok(&again);
        }

        archive = archive.replace("file old", "file new");
        scratch.ok(&format!("sis check {archive}"));
        match job {
            Job::FirstBackup | Job::Backup | Job::Import => scratch.assert_set(&archive, "latest", now),
            Job::Forget => assert_eq!(scratch.set_numbers(&archive), [2]),
            Job::Repair | Job::Passphrase => scratch.assert_set(&archive, 1, first),
            Job::Restore | Job::RestoreOver => second.assert_matches(&scratch.path("disk/out")),
            Job::Export | Job::ExportOver => _ = scratch.ok("sis export disk/x* - | cmp - disk/out.tar"),
        }
        let strays = scratch.ok("ls -A disk | grep -vxE 'x|x.sis|out|out.tar' || true").stdout;
        assert_eq!(strays, "", "left beside the archive");
    }
}

fn assert_survives_kills(job: Job) {
    for (seed, archive) in (0..).zip(LOCAL_ARCHIVES) {
        let scratch = Scratch::new();
        let trial = Trial::new(&scratch, job, archive);
        let wanted = setting("SIS_KILLS", 48).div_ceil(JOBS * LOCAL_ARCHIVES.len());
        let mut kills = 0;
        for (call, nth) in trial.moments(seed) {
            trial.reset();
            let command = format!("{} {} -q; exit", signal_at("KILL", &call, nth), trial.command());
            println!("{command}");
            let ended = scratch.run(&command);
            // Threads share the work differently each time, so a late moment may not come.
            if ended.code != Some(0) {
                trial.assert_recovers(&ended.exits(137));
                kills += 1;
            }
            if kills == wanted {
                break;
            }
        }
        println!("{job:?} on {archive} was killed {kills} times");
        assert!(kills > 0);
    }
}

fn assert_survives_a_full_disk(job: Job) {
    for archive in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let _disk = Disk::mount(&scratch, "disk", "tmpfs", 12);
        let trial = Trial::new(&scratch, job, archive);
        for free in ["0", "900K"] {
            trial.reset();
            scratch.ok(&format!("cat /dev/zero > disk/filler || truncate -s -{free} disk/filler"));
            println!("{} with {free} free", trial.command());
            let mut ended = scratch.run(&trial.command());
            // These three may get by without new space.
            if ended.code != Some(0) || !matches!(job, Job::Forget | Job::Repair | Job::Passphrase) {
                ended = ended.exits(1).says("space");
            }
            scratch.ok("rm disk/filler");
            trial.assert_recovers(&ended);
        }
    }
}

macro_rules! trials {
    ($($name:ident: $job:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn survives_kills() {
                assert_survives_kills(Job::$job);
            }

            #[test]
            fn survives_a_full_disk() {
                need_root!();
                assert_survives_a_full_disk(Job::$job);
            }
        }
    )*};
}

trials!(first_backup: FirstBackup, backup: Backup, import: Import, forget: Forget, repair: Repair,
    passphrase: Passphrase, restore: Restore, export: Export, restore_over: RestoreOver, export_over: ExportOver);

#[test]
fn ctrl_c_ends_with_130_and_the_next_run_needs_no_unlocking() {
    for job in [Job::Backup, Job::Restore] {
        let scratch = Scratch::new();
        let trial = Trial::new(&scratch, job, LOCAL_ARCHIVES[0]);
        // Slow writes, so that the work cannot be done before the signal is noticed.
        let slow = format!("-e trace=flock,statx,{WRITES} -e inject={WRITES}:delay_enter=300ms");
        let interrupt = format!("{} {slow}", signal_at("INT", "flock,statx", 1));
        let ended = scratch.run(&format!("{interrupt} {}", trial.command())).exits(130);
        trial.assert_recovers(&ended);
    }
}

#[test]
fn a_failed_sync_is_never_reported_as_success() {
    for (job, archive) in
        [Job::Backup, Job::Restore].into_iter().flat_map(|job| LOCAL_ARCHIVES.map(|spelling| (job, spelling)))
    {
        let scratch = Scratch::new();
        let trial = Trial::new(&scratch, job, archive);
        let fail = "strace -f -o ../trace -e trace=fsync,fdatasync,syncfs -e inject=fsync,fdatasync,syncfs:error=EIO";
        let ended = scratch.run(&format!("{fail} {}", trial.command())).exits(1).says("Input/output error");
        trial.assert_recovers(&ended);
    }
}

#[test]
fn a_limit_on_file_size_is_an_error_like_a_full_disk() {
    let scratch = Scratch::new();
    let trial = Trial::new(&scratch, Job::Backup, LOCAL_ARCHIVES[0]);
    let limit = scratch.size(LOCAL_ARCHIVES[0]) / 1024 + 100;
    trial.assert_recovers(&scratch.run(&format!("ulimit -f {limit}; {}", trial.command())).exits(1).says("too large"));
}
