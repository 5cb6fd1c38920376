//! A profile of `~/.aws/config` and `~/.aws/credentials`, the files of Amazon's own tools.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use object_store::aws::AwsCredential;

use super::failure::invalid;
use crate::text::{cause, quoted, shown};

const LARGEST_FILE: u64 = 16 << 20;
/// A profile with one of these gets its keys from a service or a program.
const INDIRECT: [&str; 4] = ["sso_session", "sso_start_url", "role_arn", "web_identity_token_file"];

/// A setting that is indented below `s3 =` goes by `s3.NAME`.
type Section = BTreeMap<String, String>;

pub struct Profile {
    name: String,
    settings: Section,
}

/// The value of a variable, unless it is empty.
pub fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// A file of settings or certificates. `~/` is the home directory, as no shell has seen the names in a profile.
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let in_home = path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest)));
    let mut bytes = Vec::new();
    let read = File::open(in_home.as_deref().unwrap_or(path))
        .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    match read {
        Ok(length) if length as u64 > LARGEST_FILE => Err(invalid(format!("{} is over 16 MiB", shown(path)))),
        Ok(_) => Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec()),
        Err(error) => Err(io::Error::new(error.kind(), format!("{}: {}", shown(path), cause(&error)))),
    }
}

fn paths() -> [PathBuf; 2] {
    [("AWS_CONFIG_FILE", "~/.aws/config"), ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")]
        .map(|(name, default)| variable(name).unwrap_or_else(|| default.into()).into())
}

fn sections_of(path: &Path) -> io::Result<BTreeMap<String, Section>> {
    match read_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(BTreeMap::new()),
        // The line may hold a secret, so it is not shown.
        bytes => parse(&String::from_utf8_lossy(&bytes?)).map_err(|line| {
            invalid(format!("line {line} of {} is neither a [section] nor a name = value in one", shown(path)))
        }),
    }
}

/// Fails with the number of a line.
fn parse(text: &str) -> Result<BTreeMap<String, Section>, usize> {
    let mut sections = BTreeMap::<String, Section>::new();
    let mut section = None;
    // The last setting that was not below another, and how far it is indented.
    let mut above: Option<(String, usize)> = None;
    for (number, whole) in (1usize..).zip(text.lines()) {
        let line = whole.trim();
        let indent = whole.len() - whole.trim_start().len();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        } else if let Some((name, _)) = line.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            let name = name.replace('"', "").split_whitespace().collect::<Vec<_>>().join(" ");
            section = Some(sections.entry(name).or_default());
            above = None;
            continue;
        }
        let (section, (key, value)) = section.as_mut().zip(line.split_once('=')).ok_or(number)?;
        let mut key = key.trim().to_ascii_lowercase();
        match &above {
            Some((parent, its_indent)) if indent > *its_indent => key = format!("{parent}.{key}"),
            _ => above = value.trim().is_empty().then(|| (key.clone(), indent)),
        }
        let end = [" #", " ;", "\t#", "\t;"].iter().filter_map(|comment| value.find(comment)).min();
        section.insert(key, value[..end.unwrap_or(value.len())].trim().to_owned());
    }
    Ok(sections)
}

impl Profile {
    /// `None` if neither file has it.
    pub fn find(name: &str) -> io::Result<Option<Self>> {
        let [config, credentials] = paths();
        let (mut config, mut credentials) = (sections_of(&config)?, sections_of(&credentials)?);
        let bare = if name == "default" { config.remove(name) } else { None };
        let parts = [bare, config.remove(&format!("profile {name}")), credentials.remove(name)];
        if parts.iter().all(Option::is_none) {
            return Ok(None);
        }
        let mut settings: Section = parts.into_iter().flatten().flatten().collect();
        let services = settings.get("services").and_then(|name| config.remove(&format!("services {name}")));
        settings.extend(services.into_iter().flatten());
        Ok(Some(Self { name: name.to_owned(), settings }))
    }

    /// The one that `AWS_PROFILE` names.
    pub fn chosen() -> io::Result<Option<Self>> {
        let Some(name) = variable("AWS_PROFILE") else { return Ok(None) };
        let unknown = || {
            let [config, credentials] = paths().map(shown);
            invalid(format!(
                "AWS_PROFILE is {}, and neither {config} nor {credentials} has that profile",
                quoted(&name)
            ))
        };
        Self::find(&name.to_string_lossy())?.ok_or_else(unknown).map(Some)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.settings.get(key).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// `None` if it says nothing of credentials.
    pub fn keys(&self) -> io::Result<Option<AwsCredential>> {
        let cannot_follow = |setting: &str| {
            self.error(&format!(
                "gets its keys by {setting}, which sis does not follow; try: eval \"$(aws configure export-credentials \
                 --format env --profile {})\"",
                quoted(&self.name)
            ))
        };
        if let Some(setting) = INDIRECT.iter().find(|setting| self.get(setting).is_some()) {
            return Err(cannot_follow(setting));
        }
        let token = self.get("aws_session_token").or(self.get("aws_security_token"));
        match (self.get("aws_access_key_id"), self.get("aws_secret_access_key")) {
            (Some(id), Some(secret)) => {
                if !id.chars().chain(token.unwrap_or_default().chars()).all(|c| c.is_ascii_graphic()) {
                    return Err(self.error("has a space or another stray character in its key id or its token"));
                }
                Ok(Some(AwsCredential { key_id: id.into(), secret_key: secret.into(), token: token.map(Into::into) }))
            }
            (None, None) if self.get("credential_process").is_some() => Err(cannot_follow("credential_process")),
            (None, None) => Ok(None),
            _ => Err(self.lacks_keys()),
        }
    }

    pub fn lacks_keys(&self) -> io::Error {
        self.error("needs both aws_access_key_id and aws_secret_access_key")
    }

    fn error(&self, problem: &str) -> io::Error {
        invalid(format!("the AWS profile {} {problem}", quoted(&self.name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_nesting_and_line_ends_are_read_as_amazons_tools_read_them() {
        let text = "# top\r\n[ profile  \"a b\" ] ; why\r\n  Region=x # near\r\ns3 =\r\n  region = y\r\nkey = a#b=\r\n";
        let sections = parse(text).unwrap();
        let settings: Vec<_> = sections["profile a b"].iter().map(|(key, value)| format!("{key}={value}")).collect();
        assert_eq!(settings, ["key=a#b=", "region=x", "s3=", "s3.region=y"]);
    }

    #[test]
    fn a_line_that_makes_no_sense_is_named() {
        assert_eq!([parse("a = b"), parse("[a]\n\nsecret"), parse("[a")], [Err(1), Err(3), Err(1)]);
    }
}
