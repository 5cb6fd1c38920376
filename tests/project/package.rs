//! The Debian package, from its build to its purge, in a new Debian root.

use std::fs;
use std::process::Command;

use crate::common::needs::have_programs;
use crate::common::{Outcome, Scratch, guard};
use crate::{need_root, repository};

/// The smallest root that has dpkg, of this machine's suite and from its sources.
const BOOTSTRAP: &str = r#"
source /etc/os-release
apt-config dump Acquire >apt.conf
shopt -s nullglob
mmdebstrap --quiet --mode=root --variant=essential --skip=chroot/mount --aptopt=apt.conf \
    "$VERSION_CODENAME" root /etc/apt/sources.lis[t] /etc/apt/sources.list.d/*.{list,sources}
"#;

/// With these the root looks as if systemd ran in it, and what the package asks of that is written to `/asked`.
const MOCK_SYSTEMD: &str = r#"
mkdir -p /run/systemd/system
for program in systemctl deb-systemd-invoke; do
    printf '#!/bin/sh\necho "$*" >>/asked\n' >/usr/local/bin/$program
    chmod +x /usr/local/bin/$program
done
"#;

const JOB: &str = r#"
[jobs.x]
sources = ["/etc"]
archive = "/var/backups/etc/"
every = "daily"
"#;

/// A Debian system in `root`, with the package as its `/sis.deb`.
struct Root<'a>(&'a Scratch);

impl<'a> Root<'a> {
    fn new(scratch: &'a Scratch) -> Self {
        // Cargo and apt need this machine's environment, which the commands of a `Scratch` lack.
        let mut build = Command::new(repository("packaging/build-deb"));
        build.args([env!("CARGO_BIN_EXE_sis"), "--fast", "--output"]).arg(scratch.path(""));
        let package = Outcome::of(&mut build).exits(0).stdout;
        guard::assert_can_fail(BOOTSTRAP);
        Outcome::of(Command::new("bash").args(guard::STRICT).args(["-c", BOOTSTRAP]).current_dir(scratch.path("")))
            .exits(0);
        fs::rename(package.trim_end(), scratch.path("root/sis.deb")).unwrap();
        scratch.ok("mount -t proc proc root/proc");
        Self(scratch)
    }

    /// Runs a script in the root, with the environment of root's shell.
    #[track_caller]
    fn ok(&self, script: &str) -> Outcome {
        guard::assert_can_fail(script);
        let mut command = self.0.command("chroot");
        command.args(["root", "env", "-u", "XDG_CACHE_HOME", "HOME=/root"]);
        command.arg("PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin");
        Outcome::of(command.arg("bash").args(guard::STRICT).args(["-c", script])).exits(0)
    }

    /// What was asked of systemd since the last look.
    fn asked(&self) -> String {
        self.ok("cat /asked; rm /asked").stdout
    }
}

impl Drop for Root<'_> {
    fn drop(&mut self) {
        self.0.run("umount --lazy root/proc");
    }
}

fn assert_installs_and_starts_nothing(root: &Root) {
    root.ok(MOCK_SYSTEMD);
    root.ok("dpkg --install /sis.deb; test ! -e /etc/sis");
    assert_eq!(root.ok("find /etc/systemd -name 'sis*'").stdout, "");
    assert_eq!(root.asked(), "--system daemon-reload\n");
    root.ok("dpkg-query --show --showformat '${Depends}' sis").says("libc6 (>= ");
}

fn assert_has_its_docs(root: &Root) {
    for page in fs::read_dir(repository("man")).unwrap().map(Result::unwrap) {
        let installed = root.ok(&format!("zcat /usr/share/man/man1/{}.gz", page.file_name().display()));
        assert_eq!(installed.stdout, fs::read_to_string(page.path()).unwrap());
    }
    root.0.ok("man --manpath root/usr/share/man sis-backup").says("--exclude");
    root.ok("cd /usr/share/doc/sis; ls README.md docs/backup.md examples/jobs.toml copyright");
    root.ok("zcat /usr/share/doc/sis/third-party.gz").says("======== zstd-sys v").says("Redistribution and use");
}

fn assert_completes(root: &Root) {
    let bash = "source /usr/share/bash-completion/completions/sis; complete -p sis
        COMP_WORDS=(sis resto); COMP_CWORD=1; _sis sis resto sis; echo \"offered: ${COMPREPLY[*]}\"";
    root.ok(bash).says("offered: restore\n");
    root.ok("sis completions zsh | cmp - /usr/share/zsh/vendor-completions/_sis");
    root.ok("sis completions fish | cmp - /usr/share/fish/vendor_completions.d/sis.fish");
}

fn assert_has_its_units(root: &Root) {
    for manager in ["system", "user"] {
        let units = root.ok(&format!("cd /usr/lib/systemd/{manager}; LC_ALL=C ls -d sis*")).stdout;
        assert_eq!(units, "sis-mount@.service\nsis-watch@.service\nsis.service\nsis.timer\n");
        let expected = fs::read(repository(&format!("packaging/systemd/{manager}/sis.service"))).unwrap();
        assert_eq!(root.0.read(format!("root/usr/lib/systemd/{manager}/sis.service")), expected);
    }
    root.ok(
        r"sed -En 's#^Documentation=man:(.*)\(1\)#/usr/share/man/man1/\1.1.gz#p' /usr/lib/systemd/*/sis* | xargs ls",
    )
    .says("sis-run.1.gz");
    root.0.ok("systemctl --root root enable sis.timer; test -L root/etc/systemd/system/timers.target.wants/sis.timer");
    let spared = r#"perl -e 'do "/etc/needrestart/conf.d/sis.conf"; ($rule) = keys %{$nrconf{override_rc}};
        print join " ", grep /$rule/, @ARGV' sis.service sis-mount@srv.service sis-watch@srv.service basis.service"#;
    assert_eq!(root.ok(spared).stdout, "sis.service sis-mount@srv.service");
}

fn assert_runs_a_job(root: &Root) {
    let unit = String::from_utf8(root.0.read("root/usr/lib/systemd/system/sis.service")).unwrap();
    let service = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    let sets = || root.ok("sis list /var/backups/etc --json").set_numbers();
    // The timer may be enabled before there is a job.
    root.ok(service);
    root.0.write("root/etc/sis/jobs.toml", JOB);
    root.ok(service);
    root.ok(service);
    assert_eq!(sets(), [1], "the job was due once");
    root.ok("sis run");
    assert_eq!(sets(), [1, 2]);
    root.ok("sis status --json").says(r#""x""#);
    root.ok("sis restore /var/backups/etc /restored");
    root.0.assert_same("root/etc", "root/restored");
}

fn assert_a_job_outlives_upgrade_and_removal(root: &Root) {
    let hook = "before = 'dpkg --install /sis.deb && dpkg --remove sis'";
    root.0.write("root/etc/sis/jobs.toml", format!("{JOB}{hook}\n"));
    root.ok("sis run; test ! -e /usr/bin/sis");
    assert_eq!(root.asked(), "--system daemon-reload\nstop sis.timer\n--system daemon-reload\n");

    root.ok("dpkg --purge sis");
    let left = root.ok("find /etc /usr -name sis -o -name _sis -o -name 'sis[.-]*'").stdout;
    assert_eq!(left, "/etc/sis\n");
    assert_eq!(root.0.ok("sis list root/var/backups/etc --json").set_numbers(), [1, 2, 3]);
}

#[test]
fn the_package_installs_in_a_new_debian_runs_a_job_and_goes_again() {
    need_root!();
    if !have_programs(&["cargo-deb", "mmdebstrap"]) {
        return;
    }
    let scratch = Scratch::new();
    let root = Root::new(&scratch);
    assert_installs_and_starts_nothing(&root);
    assert_has_its_docs(&root);
    assert_completes(&root);
    assert_has_its_units(&root);
    assert_runs_a_job(&root);
    assert_a_job_outlives_upgrade_and_removal(&root);
}

#[test]
fn packaging_what_is_no_program_is_refused() {
    let mut build = Command::new(repository("packaging/build-deb"));
    Outcome::of(build.arg(repository("README.md"))).exits(1).says("README.md is not a program");
}
