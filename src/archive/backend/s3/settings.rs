//! An `s3://` URL and the `AWS_*` variables, checked first because `object_store` panics on some bad ones.

use std::io;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpRequest, HttpRequestBody};
use object_store::{ClientConfigKey, RetryConfig};

use super::failure::root_cause;
use crate::text::shown;

/// With pauses that double from a tenth of a second, these span up to 25 seconds.
const DEFAULT_ATTEMPTS: u32 = 9;

fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message.into())
}

/// The bucket, and a prefix that is empty or ends in `/`.
pub fn split(url: &str) -> io::Result<(&str, String)> {
    let rest = url.strip_prefix("s3://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(plain) {
        return Err(invalid("that is no bucket name; write s3://BUCKET or s3://BUCKET/PREFIX"));
    }
    let parts = prefix.split('/').filter(|part| !part.is_empty());
    if parts.clone().any(|part| part == "." || part == ".." || part.contains(char::is_control)) {
        return Err(invalid("a prefix cannot have `.`, `..` or control characters in it"));
    }
    Ok((bucket, parts.flat_map(|part| [part, "/"]).collect()))
}

/// How often a request is tried.
pub fn attempts() -> io::Result<u32> {
    let Some(value) = std::env::var_os("AWS_MAX_ATTEMPTS") else { return Ok(DEFAULT_ATTEMPTS) };
    let number = value.to_str().and_then(|value| value.parse().ok()).filter(|&number| number > 0);
    number.ok_or_else(|| invalid("AWS_MAX_ATTEMPTS must be a number, 1 or more"))
}

/// How a client deletes objects.
#[derive(PartialEq, Eq)]
pub enum Deletes {
    Singly,
    Together,
}

pub fn client(bucket: &str, deletes: Deletes) -> io::Result<AmazonS3> {
    let mut builder = AmazonS3Builder::from_env();
    check(&builder)?;
    // A bare container has no certificates, and the client would not start even for a server that needs none.
    if endpoint(&builder).is_some_and(|it| it.starts_with("http:")) && std::env::var_os("AWS_ROLE_ARN").is_none() {
        builder = builder.with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
    }
    // The client's own limit of 30 seconds a request would fail every pack on a slow line.
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        builder = builder.with_config(Key::Client(ClientConfigKey::Timeout), "1day");
    }
    // Retries are the caller's, who must know whether a write may already have arrived.
    let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    let built =
        builder.with_bucket_name(bucket).with_retry(once).with_disable_bulk_delete(deletes == Deletes::Singly).build();
    built.map_err(|error| invalid(format!("the S3 client cannot start: {}", root_cause(&error))))
}

fn endpoint(builder: &AmazonS3Builder) -> Option<String> {
    builder.get_config_value(&Key::S3Endpoint).or_else(|| builder.get_config_value(&Key::Endpoint))
}

fn check(builder: &AmazonS3Builder) -> io::Result<()> {
    let words =
        [(Key::AccessKeyId, "AWS_ACCESS_KEY_ID"), (Key::Token, "AWS_SESSION_TOKEN"), (Key::Region, "AWS_REGION")];
    for (key, variable) in words {
        let fits = |c: char| {
            if key == Key::Region { c.is_ascii_alphanumeric() || "-_".contains(c) } else { c.is_ascii_graphic() }
        };
        if builder.get_config_value(&key).is_some_and(|value| !value.chars().all(fits)) {
            return Err(invalid(format!("{variable} has a space, a line end or another stray character in it")));
        }
    }
    let Some(endpoint) = endpoint(builder) else { return Ok(()) };
    if !is_url(&endpoint) {
        return Err(invalid(format!(
            "AWS_ENDPOINT_URL is not like https://HOST or https://HOST:PORT: {}",
            shown(endpoint)
        )));
    }
    let allowed = builder.get_config_value(&Key::Client(ClientConfigKey::AllowHttp));
    if endpoint.starts_with("http:") && allowed.is_none_or(|allowed| allowed == "false") {
        return Err(invalid("AWS_ENDPOINT_URL is plain HTTP; use https, or set AWS_ALLOW_HTTP=true"));
    }
    Ok(())
}

fn is_url(endpoint: &str) -> bool {
    let mut request = HttpRequest::new(HttpRequestBody::empty());
    let Ok(parsed) = endpoint.parse() else { return false };
    *request.uri_mut() = parsed;
    let uri = request.uri();
    let (Some("http" | "https"), Some(authority), Some(host)) = (uri.scheme_str(), uri.authority(), uri.host()) else {
        return false;
    };
    let is_address = host.trim_matches(['[', ']']).parse::<std::net::IpAddr>().is_ok();
    let is_name = host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        && host.rsplit('.').next().is_some_and(|last| last.parse::<u64>().is_err())
        && !host.is_empty();
    (is_address || is_name) && (authority.as_str() == host || uri.port_u16().is_some())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_the_same_however_its_slashes_are_written() {
        for url in ["s3://b/x/y", "s3://b/x/y/", "s3://b//x//y"] {
            assert_eq!(split(url).unwrap(), ("b", "x/y/".to_owned()));
        }
        assert_eq!(split("s3://b").unwrap(), ("b", String::new()));
        for url in ["s3://", "s3:///x", "s3://a b/x", "s3://../x", "s3://b/../x", "s3://b/x\n"] {
            assert!(split(url).is_err(), "{url}");
        }
    }

    #[test]
    fn an_endpoint_needs_a_scheme_a_host_and_a_possible_port() {
        for endpoint in ["https://localhost", "http://127.0.0.1:9000/", "http://[::1]:1", "https://localhost/path"] {
            assert!(is_url(endpoint), "{endpoint}");
        }
        for endpoint in
            ["", "localhost:9000", "ftp://localhost", "http://", "http://localhost:99999", "http://127.0.0.999"]
        {
            assert!(!is_url(endpoint), "{endpoint}");
        }
    }
}
