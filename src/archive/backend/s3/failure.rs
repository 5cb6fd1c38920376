//! What a failed request means, in a line. `object_store` gives a reply's status and body only as text.

use std::error::Error;
use std::io::{self, ErrorKind};

use object_store::client::{HttpError, HttpErrorKind};

use crate::text::{cause, shown};

pub const NO_CREDENTIALS: &str = "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE";

#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The bucket is there, and the object is not.
    Missing,
    /// The name is in use.
    Taken,
    /// The range starts where the object has ended.
    PastTheEnd,
    /// The server lacks something that the request asks for.
    NotImplemented,
    /// Worth another attempt.
    Passing(String),
    /// The same, and it was an S3 server that said so.
    Busy(String),
    Lasting(ErrorKind, String),
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let text = error.to_string();
        if text.contains("/latest/api/token") || text.contains("/latest/meta-data/") {
            return Self::Passing(NO_CREDENTIALS.into());
        }
        let Some(http) = chain(&error).find_map(|error| error.downcast_ref::<HttpError>()) else {
            return Self::of_reply(&text);
        };
        let root = root_cause(&error);
        if root.starts_with("invalid peer certificate") {
            let advice = "if an authority of your own signed it, name that one's certificate in AWS_CA_BUNDLE";
            return Self::Lasting(ErrorKind::Other, format!("the server's certificate is refused ({root}); {advice}"));
        }
        Self::Passing(match http.kind() {
            HttpErrorKind::Connect => format!("no connection to the server: {root}"),
            HttpErrorKind::Timeout | HttpErrorKind::Decode => root,
            _ => format!("the connection dropped: {root}"),
        })
    }
}

impl Failure {
    fn of_reply(text: &str) -> Self {
        let between = |open: &str, close: &str| Some(text.split_once(open)?.1.split_once(close)?.0);
        let brief = |text: &str| shown(text.chars().take(300).collect::<String>());
        let lasting = |message: &str| Self::Lasting(ErrorKind::Other, message.to_owned());
        let Some(status) = between("status code: ", " ").and_then(|status| status.parse::<u16>().ok()) else {
            return if text.contains("redirect without LOCATION") {
                lasting("the bucket is in another region; set AWS_REGION")
            } else {
                lasting(&format!("the server's answer makes no sense: {}", brief(text)))
            };
        };
        let code = between("<Code>", "</Code>");
        let mut said = code.map_or_else(|| format!("status {status}"), brief);
        if let Some(message) = between("<Message>", "</Message>") {
            said = format!("{said}: {}", brief(message));
        }
        match (status, code) {
            (_, Some("NoSuchBucket")) => lasting("the bucket does not exist; create it first"),
            (404, Some("NoSuchKey")) => Self::Missing,
            (404, _) => Self::Passing(format!(
                "the answer ({said}) is not that of an S3 server; check AWS_ENDPOINT_URL, and any proxy on the way"
            )),
            (501, _) | (400, Some("NotImplemented")) => Self::NotImplemented,
            (304 | 412, _) => Self::Taken,
            (416, _) => Self::PastTheEnd,
            (_, Some("InvalidObjectState")) => lasting("the object is in cold storage; have it restored first"),
            (401 | 403, _) | (_, Some("ExpiredToken" | "InvalidToken")) => Self::Lasting(
                ErrorKind::PermissionDenied,
                format!(
                    "the server refused the credentials ({said}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                ),
            ),
            (507, _) => Self::Lasting(ErrorKind::StorageFull, format!("the server is full ({said})")),
            // 409 is two writes to one name at once, of which neither need have won.
            (408 | 409 | 429 | 500 | 502..=599, _) | (_, Some("RequestTimeout")) => {
                let message = format!("the server failed ({said})");
                if code.is_some() { Self::Busy(message) } else { Self::Passing(message) }
            }
            _ => lasting(&format!("the server refused the request ({said})")),
        }
    }

    pub fn into_error(self) -> io::Error {
        match self {
            Self::Missing => io::Error::new(ErrorKind::NotFound, "no such object"),
            Self::Taken => io::Error::new(ErrorKind::AlreadyExists, "the object exists"),
            Self::PastTheEnd => io::Error::other("the server refused the request (status 416)"),
            Self::NotImplemented => {
                io::Error::new(ErrorKind::Unsupported, "the server does not implement the request (NotImplemented)")
            }
            Self::Passing(message) | Self::Busy(message) => io::Error::other(message),
            Self::Lasting(kind, message) => io::Error::new(kind, message),
        }
    }
}

pub fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message.into())
}

pub fn cannot_start(error: impl Error + 'static) -> io::Error {
    invalid(format!("the S3 client cannot start: {}", root_cause(&error)))
}

fn chain<'e>(error: &'e (dyn Error + 'static)) -> impl Iterator<Item = &'e (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// The innermost error, which is the only one that says what happened.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    shown(cause(&io::Error::other(chain(error).last().map(ToString::to_string).unwrap_or_default())))
}
