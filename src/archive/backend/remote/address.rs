//! `ssh://[USER@]HOST[:PORT]/PATH`, and the same after `sftp://`. Nothing in it is percent-encoded.

use std::ffi::OsStr;
use std::net::Ipv6Addr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Neither the user nor the host can pass for an option of `ssh`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub user: Option<String>,
    /// An IPv6 address is without its brackets.
    pub host: String,
    pub port: Option<u16>,
    /// Absolute, or else relative to the home directory. Never empty.
    pub path: PathBuf,
}

impl Address {
    /// Takes what follows `://`. The error says what is wrong with it.
    pub fn parse(text: &[u8]) -> Result<Self, &'static str> {
        let (login, path) = text.split_at(text.iter().position(|&byte| byte == b'/').unwrap_or(text.len()));
        let login = std::str::from_utf8(login).map_err(|_| "its user or host is not UTF-8")?;
        let (user, server) = match login.rsplit_once('@') {
            Some((user, server)) => (Some(parse_user(user)?), server),
            None => (None, login),
        };
        let (host, port) = split_port(server)?;
        Ok(Self { user, host: parse_host(host)?, port: port.map(parse_port).transpose()?, path: parse_path(path)? })
    }
}

fn parse_user(user: &str) -> Result<String, &'static str> {
    if user.is_empty() {
        Err("it has no user before the @")
    } else if user.starts_with('-') {
        Err("its user starts with -")
    } else if user.contains(':') {
        Err("it has a password, which ssh takes only at its own prompt")
    } else if user.contains(|c: char| c.is_control() || "'\"`;&|<>(){}".contains(c)) {
        Err("its user has a character that no user name has")
    } else {
        Ok(user.to_owned())
    }
}

fn split_port(server: &str) -> Result<(&str, Option<&str>), &'static str> {
    let Some(bracketed) = server.strip_prefix('[') else {
        return match server.split_once(':') {
            Some((_, port)) if port.contains(':') => Err("an IPv6 address must be in brackets, as in [::1]"),
            Some((host, port)) => Ok((host, Some(port))),
            None => Ok((server, None)),
        };
    };
    let (host, rest) = bracketed.split_once(']').ok_or("its [ has no ]")?;
    let without_zone = host.split_once('%').map_or(host, |(address, _)| address);
    if without_zone.parse::<Ipv6Addr>().is_err() {
        Err("what it has in brackets is no IPv6 address")
    } else if rest.is_empty() {
        Ok((host, None))
    } else {
        Ok((host, Some(rest.strip_prefix(':').ok_or("only a port may follow its ]")?)))
    }
}

/// A `ProxyCommand` gives the host to a shell, so it has nothing that a shell would act on.
fn parse_host(host: &str) -> Result<String, &'static str> {
    if host.is_empty() {
        Err("it has no host")
    } else if host.starts_with('-') {
        Err("its host starts with -")
    } else if !host.chars().all(|c| c.is_alphanumeric() || "-._:%+".contains(c)) {
        Err("its host has a character that no host name has")
    } else {
        Ok(host.to_owned())
    }
}

fn parse_port(port: &str) -> Result<u16, &'static str> {
    let number = port.parse().ok().filter(|&number| number > 0 && !port.starts_with('+'));
    number.ok_or("its port is not a number from 1 to 65535")
}

fn parse_path(path: &[u8]) -> Result<PathBuf, &'static str> {
    let path = match path.strip_prefix(b"/~") {
        _ if path.is_empty() => return Err("it has no path after the host"),
        Some(rest) if rest.is_empty() || rest.starts_with(b"/") => {
            rest.iter().position(|&byte| byte != b'/').map_or(&b"."[..], |start| &rest[start..])
        }
        _ => path,
    };
    Ok(OsStr::from_bytes(path).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(user: Option<&str>, host: &str, port: Option<u16>, path: &[u8]) -> Address {
        Address { user: user.map(Into::into), host: host.into(), port, path: OsStr::from_bytes(path).into() }
    }

    #[test]
    fn each_part_is_found() {
        for (text, expected) in [
            (&b"nas/a/b"[..], address(None, "nas", None, b"/a/b")),
            (b"me@corp@nas:23/a b'\xff@:%20", address(Some("me@corp"), "nas", Some(23), b"/a b'\xff@:%20")),
            (b"[fe80::1%eth0]:22/a", address(None, "fe80::1%eth0", Some(22), b"/a")),
            (b"me@[::1]/~//a", address(Some("me"), "::1", None, b"a")),
            (b"nas/~", address(None, "nas", None, b".")),
            (b"nas/~a", address(None, "nas", None, b"/~a")),
        ] {
            assert_eq!(Address::parse(text), Ok(expected));
        }
    }

    #[test]
    fn what_is_wrong_is_named() {
        for (text, cause) in [
            ("nas", "no path"),
            ("/a", "no host"),
            ("@nas/a", "no user"),
            ("-v/a", "host starts with -"),
            ("me@-v/a", "host starts with -"),
            ("-v@nas/a", "user starts with -"),
            ("me:secret@nas/a", "password"),
            ("a;b@nas/a", "user has a character"),
            ("a b/a", "host has a character"),
            ("nas:/a", "port"),
            ("nas:0/a", "port"),
            ("nas:65536/a", "port"),
            ("nas:backups/a", "port"),
            ("::1/a", "brackets"),
            ("[::1/a", "has no ]"),
            ("[nas]/a", "no IPv6"),
            ("[::1]22/a", "only a port"),
        ] {
            assert!(Address::parse(text.as_bytes()).unwrap_err().contains(cause), "{text}");
        }
    }
}
