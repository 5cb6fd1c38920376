//! The HTTP client, made from the `AWS_*` variables that `object_store` knows for its own.

use std::io;
use std::time::Duration;

use object_store::ClientConfigKey as Key;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use reqwest::{Certificate, NoProxy, Proxy};

use super::failure::{cannot_start, invalid};
use super::transport::Transport;
use crate::archive::backend::limit::{DOWNLOAD, UPLOAD};
use crate::text::shown;

const PATIENCE: Duration = Duration::from_secs(60);
/// Longer times are cut to this, so that sums of them cannot overflow.
const FOR_EVER: Duration = Duration::from_secs(365 * 86400);

/// The value of a variable that says yes or no.
pub fn flag(builder: &AmazonS3Builder, key: AmazonS3ConfigKey) -> io::Result<bool> {
    let value = builder.get_config_value(&key).unwrap_or_else(|| "false".into());
    match value.to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" | "y" => Ok(true),
        "0" | "false" | "off" | "no" | "n" => Ok(false),
        _ => Err(bad_value(key.as_ref(), "true or false", &value)),
    }
}

fn bad_value(key: &str, expected: &str, value: &str) -> io::Error {
    let variable = key.trim_start_matches("aws_").to_ascii_uppercase();
    invalid(format!("AWS_{variable} must be {expected}, not {}", shown(value)))
}

/// `authorities`, in PEM, are the only ones that are trusted. `None` means the system's.
pub fn transport(builder: &AmazonS3Builder, authorities: Option<&[u8]>) -> io::Result<Transport> {
    let text = |key| builder.get_config_value(&AmazonS3ConfigKey::Client(key));
    let is_on = |key| flag(builder, AmazonS3ConfigKey::Client(key));
    let time = |key: Key| {
        let parse = |value: String| match humantime::parse_duration(&value) {
            Ok(time) if !time.is_zero() => Ok(time.min(FOR_EVER)),
            _ => Err(bad_value(key.as_ref(), "a time such as 30s", &value)),
        };
        text(key).map(parse).transpose()
    };
    let mut client = reqwest::Client::builder()
        .user_agent(text(Key::UserAgent).unwrap_or_else(|| concat!("sis/", env!("CARGO_PKG_VERSION")).into()))
        .https_only(!is_on(Key::AllowHttp)?)
        .danger_accept_invalid_certs(is_on(Key::AllowInvalidCertificates)?)
        .connect_timeout(time(Key::ConnectTimeout)?.unwrap_or(PATIENCE));
    if is_on(Key::Http2Only)? {
        client = client.http2_prior_knowledge();
    } else if is_on(Key::Http1Only)? {
        client = client.http1_only();
    }
    if let Some(idle) = time(Key::PoolIdleTimeout)? {
        client = client.pool_idle_timeout(idle);
    }
    if let Some(most) = text(Key::PoolMaxIdlePerHost) {
        let most = most.parse().map_err(|_| bad_value(Key::PoolMaxIdlePerHost.as_ref(), "a number", &most))?;
        client = client.pool_max_idle_per_host(most);
    }
    // The default for a whole request, 30 seconds, would fail every pack on a slow line.
    let whole = time(Key::Timeout)?.filter(|_| std::env::var_os("AWS_TIMEOUT").is_some());
    if let Some(whole) = whole.filter(|_| UPLOAD.rate().is_none() && DOWNLOAD.rate().is_none()) {
        client = client.timeout(whole);
    }
    if let Some(url) = text(Key::ProxyUrl) {
        let excluded = text(Key::ProxyExcludes).and_then(|hosts| NoProxy::from_string(&hosts));
        client = client.proxy(Proxy::all(url).map_err(cannot_start)?.no_proxy(excluded));
        if let Some(pem) = text(Key::ProxyCaCertificate) {
            client = client.tls_certs_merge([Certificate::from_pem(pem.as_bytes()).map_err(cannot_start)?]);
        }
    }
    if authorities.is_some() || is_on(Key::NoSystemCertificates)? {
        let authorities = Certificate::from_pem_bundle(authorities.unwrap_or_default()).map_err(cannot_start)?;
        client = client.tls_certs_only(authorities);
    }
    Ok(Transport {
        client: client.build().map_err(cannot_start)?,
        patience: time(Key::ReadTimeout)?.unwrap_or(PATIENCE),
    })
}
