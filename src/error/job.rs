//! What makes a job fail, beside the errors of its steps.

use crate::text::count;

/// Names and paths in the fields are fit to be shown, and `job` is quoted for the shell.
#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error("it is running already; `sis status` says since when")]
    Running,
    #[error("the last run never ended: it was killed, or the machine went down")]
    CutOff,
    #[error("{what} failed ({status})")]
    HookFailed { what: String, status: std::process::ExitStatus },
    #[error("{what} was ended after {seconds} s, which is the job's hook-timeout")]
    HookHung { what: String, seconds: u64 },
    #[error("the last run could not write down how it went; is the disk of {0} full?")]
    Unrecorded(String),
    #[error("{path} is on a disk that is not mounted: /etc/fstab lists {point}, and nothing is mounted there")]
    NotMounted { path: String, point: String },
    #[error(
        "{path} is on a disk that is not mounted: there was one at {point} in an earlier run. Mount it, or if it is \
         gone for good, run: sis run --accept-missing {job}"
    )]
    NoLongerMounted { path: String, point: String, job: String },
    #[error("{cause} If all is as it should be, run: sis run --accept-missing {job}")]
    Empty { cause: String, job: String },
    #[error(
        "the archive {archive} is gone, and a job does not make its archive again; is a disk not mounted? To start \
         anew, make one there with `sis backup` or `sis transfer`"
    )]
    ArchiveGone { archive: String },
    #[error("{archive} needs a passphrase; give the job a `password-file` or a `password-command`")]
    NoPassphrase { archive: String },
    #[error("the backup is not whole: {} left out, first {first}", count(*files, "file"))]
    LeftOut { files: u64, first: String },
    #[error("the copy is not whole: {0}")]
    NotCopied(String),
}
