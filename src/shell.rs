//! How sis runs a user's shell command: a pipeline fails if any of its stages does.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::fs::{Access, access};

/// Ends a script for bash. A stage that SIGPIPE ended (status 141) has not failed if the last stage succeeded, as in
/// `yes | head`: the rest of its output was not wanted.
const FORGIVE_SIGPIPE: &str = r#"
sis_status=$? sis_stages=("${PIPESTATUS[@]}")
[[ $sis_status == 141 && ${sis_stages[*]} == *' 0' ]] || exit $sis_status
for sis_status in "${sis_stages[@]}"; do [[ $sis_status == 0 || $sis_status == 141 ]] || exit $sis_status; done
"#;

/// Starts a script for a shell that may lack the option.
const TRY_PIPEFAIL: &str = "(set -o pipefail) 2>/dev/null && set -o pipefail; ";

/// For a command that is run for its effect, as a hook is. A stage may stop reading, as `grep -q` does.
pub fn command(text: &OsStr) -> Command {
    start(text, !may_skip_after_pipeline(text))
}

/// For a command whose output must be whole. SIGPIPE from a socket or a `tee` has cut that short, so it is forgiven only
/// where the command says that it wants a part.
pub fn producer(text: &OsStr) -> Command {
    let is_head = |stage: &[u8]| stage.split(u8::is_ascii_whitespace).find(|word| !word.is_empty()) == Some(b"head");
    let has_head = text.as_bytes().split(|&byte| byte == b'|').skip(1).any(is_head);
    start(text, has_head && !may_skip_after_pipeline(text))
}

/// Runs `text` with bash, or where there is none with `/bin/sh`.
fn start(text: &OsStr, forgives_sigpipe: bool) -> Command {
    let Some(bash) = find_bash() else {
        let mut sh = Command::new("/bin/sh");
        sh.arg("-c").arg(OsString::from_iter([TRY_PIPEFAIL.as_ref(), text]));
        return sh;
    };
    // The braces keep a text that is cut short, as `dump |` is, from running on into what follows it.
    let script = match forgives_sigpipe {
        true => OsString::from_iter(["{ :; ".as_ref(), text, "\n\n}".as_ref(), FORGIVE_SIGPIPE.as_ref()]),
        false => text.to_owned(),
    };
    let mut bash = Command::new(bash);
    // Started by sshd, bash would read ~/.bashrc, which may print.
    bash.args(["--norc", "-o", "pipefail", "-c", "--"]).arg(script).arg("bash");
    bash
}

fn find_bash() -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let directories = std::iter::once("/bin".into()).chain(std::env::split_paths(&path));
    directories.map(|it| it.join("bash")).find(|it| it.is_absolute() && access(it, Access::EXEC_OK).is_ok())
}

/// In `yes | head && more`, SIGPIPE keeps `more` from running, so it must not be forgiven.
fn may_skip_after_pipeline(text: &OsStr) -> bool {
    let text = text.as_bytes();
    memchr::memchr(b'|', text).is_some_and(|bar| memchr::memmem::find(&text[bar..], b"&&").is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn output_that_sigpipe_has_cut_short_is_whole_only_for_head() {
        let status = |text: &str| producer(text.as_ref()).output().unwrap().status.code();
        assert_eq!(status("yes | head -n 1 | cat"), Some(0));
        assert_eq!(status("sh -c 'echo a; kill -PIPE $$' | cat"), Some(141));
        assert_eq!(status("seq 1000000 | tee >(head -c 1 >/dev/null) | cat"), Some(141));
    }

    #[test]
    fn any_stage_fails_a_pipeline_unless_its_output_was_not_wanted() {
        for (text, status, output) in [
            ("echo a | cat # remark", 0, "a\n"),
            ("cat <<END\na\nEND", 0, "a\n"),
            ("(exit 3) | cat", 3, ""),
            ("(exit 3) | cat && echo more", 3, ""),
            ("(exit 3) | cat || true", 0, ""),
            ("cd / && yes | cat | head -n 1", 0, "y\n"),
            ("(exit 3) | yes | head -n 1", 3, "y\n"),
            ("yes | head -n 1 && echo more", 141, "y\n"),
            ("set -e; yes | head -n 1; echo more", 141, "y\n"),
            ("echo a | sh -c 'kill -PIPE $$'", 141, ""),
            ("echo a |", 2, ""),
            ("-x | true && true", 127, ""),
        ] {
            let outcome = command(text.as_ref()).output().unwrap();
            assert_eq!((outcome.status.code(), &outcome.stdout[..]), (Some(status), output.as_bytes()), "{text}");
        }
    }
}
