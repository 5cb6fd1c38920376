//! An `s3://` URL, the `AWS_*` variables and a profile, checked first because `object_store` panics on some bad ones.

use std::io;
use std::path::PathBuf;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, S3ConditionalPut};
use object_store::client::{HttpRequest, HttpRequestBody};
use object_store::{Certificate, ClientConfigKey, RetryConfig};
use tokio::runtime::Runtime;

use super::connection::{self, flag};
use super::credentials::Credentials;
use super::failure::invalid;
use super::profile::{Profile, read_file, variable};
use crate::text::shown;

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

/// How often a request is tried, if the user says.
pub fn attempts() -> io::Result<Option<u32>> {
    let Some(value) = std::env::var_os("AWS_MAX_ATTEMPTS") else { return Ok(None) };
    let number = value.to_str().and_then(|value| value.parse().ok()).filter(|&number| number > 0);
    number.map(Some).ok_or_else(|| invalid("AWS_MAX_ATTEMPTS must be a number, 1 or more"))
}

/// All that it takes to build a client for the bucket.
pub fn builder(bucket: &str, runtime: &Runtime) -> io::Result<AmazonS3Builder> {
    // Retries are the caller's, who must know whether a write may already have arrived.
    let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    // Only the server decides whether writes are conditional, so that all of an archive's writers agree on that.
    let mut builder = AmazonS3Builder::from_env()
        .with_bucket_name(bucket)
        .with_retry(once)
        .with_conditional_put(S3ConditionalPut::ETagMatch);
    let (credentials, profile) = Credentials::choose(&builder, runtime)?;
    if let Some(profile) = &profile {
        builder = with_profile(builder, profile);
    }
    check(&builder)?;
    if let Some(endpoint) = endpoint(&builder) {
        // A bare container has no certificates, and the client would not start even for a server that needs none.
        if endpoint.starts_with("http:") && std::env::var_os("AWS_ROLE_ARN").is_none() {
            builder = builder.with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
        }
        if flag(&builder, Key::VirtualHostedStyleRequest)? {
            let url = with_bucket(&endpoint, bucket);
            if reqwest::Url::parse(&url).is_err() {
                return Err(invalid(
                    "that bucket's name cannot be in a host's; unset AWS_VIRTUAL_HOSTED_STYLE_REQUEST",
                ));
            }
            builder = builder.with_config(Key::S3Endpoint, url);
        }
    }
    let authorities = authorities(profile.as_ref())?;
    let transport = connection::transport(&builder, authorities.as_deref())?;
    Ok(credentials.give_to(builder, authorities.as_deref())?.with_http_connector(transport))
}

/// Takes from the profile what no variable says.
fn with_profile(mut builder: AmazonS3Builder, profile: &Profile) -> AmazonS3Builder {
    if let Some(region) = profile.get("region") {
        builder = builder.with_config(Key::DefaultRegion, region);
    }
    if let (None, Some(url)) = (endpoint(&builder), profile.get("s3.endpoint_url").or(profile.get("endpoint_url"))) {
        builder = builder.with_endpoint(url);
    }
    if profile.get("s3.addressing_style") == Some("virtual") && variable("AWS_VIRTUAL_HOSTED_STYLE_REQUEST").is_none() {
        builder = builder.with_virtual_hosted_style_request(true);
    }
    builder
}

/// The certificates, in PEM, that are to be trusted in place of the system's.
fn authorities(profile: Option<&Profile>) -> io::Result<Option<Vec<u8>>> {
    let (setting, path) = match (variable("AWS_CA_BUNDLE"), profile.and_then(|profile| profile.get("ca_bundle"))) {
        (Some(path), _) => ("AWS_CA_BUNDLE", PathBuf::from(path)),
        (None, Some(path)) => ("the profile's ca_bundle", PathBuf::from(path)),
        (None, None) => return Ok(None),
    };
    let pem = read_file(&path).map_err(|error| invalid(format!("{setting}: {error}")))?;
    match Certificate::from_pem_bundle(&pem) {
        Ok(found) if !found.is_empty() => Ok(Some(pem)),
        _ => Err(invalid(format!("{setting}: {} is not a file of certificates in PEM", shown(&path)))),
    }
}

/// The bucket's own URL in virtual-hosted style, unless the endpoint is that already. An address takes no name before it.
fn with_bucket(endpoint: &str, bucket: &str) -> String {
    let endpoint = endpoint.trim_end_matches('/');
    let (scheme, rest) = endpoint.split_once("://").unwrap_or_default();
    let host = rest.split([':', '/']).next().unwrap_or_default().to_ascii_lowercase();
    if format!("{host}.").starts_with(&format!("{}.", bucket.to_ascii_lowercase()))
        || rest.ends_with(&format!("/{bucket}"))
    {
        endpoint.to_owned()
    } else if host.starts_with('[') || host.parse::<std::net::Ipv4Addr>().is_ok() {
        format!("{endpoint}/{bucket}")
    } else {
        format!("{scheme}://{bucket}.{rest}")
    }
}

fn endpoint(builder: &AmazonS3Builder) -> Option<String> {
    builder.get_config_value(&Key::S3Endpoint).or_else(|| builder.get_config_value(&Key::Endpoint))
}

fn check(builder: &AmazonS3Builder) -> io::Result<()> {
    let words = [
        (Key::AccessKeyId, "AWS_ACCESS_KEY_ID"),
        (Key::Token, "AWS_SESSION_TOKEN"),
        (Key::Region, "AWS_REGION, or the profile's region,"),
    ];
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
            "AWS_ENDPOINT_URL, or the profile's endpoint_url, is not like https://HOST or https://HOST:PORT: {}",
            shown(endpoint)
        )));
    }
    if endpoint.starts_with("http:") && !flag(builder, Key::Client(ClientConfigKey::AllowHttp))? {
        return Err(invalid("the endpoint is plain HTTP; use https, or set AWS_ALLOW_HTTP=true"));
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
    fn a_virtual_host_has_the_bucket_once() {
        for (endpoint, url) in [
            ("https://localhost:9/", "https://b.localhost:9"),
            ("https://bb.localhost", "https://b.bb.localhost"),
            ("https://B.localhost/", "https://B.localhost"),
            ("https://localhost/b", "https://localhost/b"),
            ("http://127.0.0.1:9", "http://127.0.0.1:9/b"),
            ("http://[::1]:9", "http://[::1]:9/b"),
        ] {
            assert_eq!(with_bucket(endpoint, "b"), url);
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
