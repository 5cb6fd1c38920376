//! Whose keys sign the requests, and which profile applies.
//!
//! The order is: the variables, the profile that `AWS_PROFILE` names, a web identity, the container's role, the
//! instance's role, the default profile. With `AWS_PROFILE` the last two are never tried.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{Certificate, ClientConfigKey, ClientOptions, StaticCredentialProvider};
use tokio::runtime::Runtime;

use super::connection::flag;
use super::failure::{cannot_start, invalid};
use super::profile::{Profile, variable};

/// How long the instance's role is waited for when the default profile could stand in.
const INSTANCE_PATIENCE: Duration = Duration::from_secs(3);

pub enum Credentials {
    /// Keys in the variables, or no signature at all.
    Variables,
    /// A role that the variables describe, or else the instance's.
    Role,
    Found(AwsCredentialProvider),
}

impl Credentials {
    pub fn choose(variables: &AmazonS3Builder, runtime: &Runtime) -> io::Result<(Self, Option<Profile>)> {
        let has = |key| variables.get_config_value(&key).is_some();
        let has_role = has(Key::WebIdentityTokenFile) && has(Key::RoleArn)
            || has(Key::ContainerCredentialsRelativeUri)
            || has(Key::ContainerCredentialsFullUri) && has(Key::ContainerAuthorizationTokenFile);
        let chosen = Profile::chosen()?;
        if has(Key::AccessKeyId) || has(Key::SecretAccessKey) || flag(variables, Key::SkipSignature)? {
            return Ok((Self::Variables, chosen));
        }
        match chosen {
            Some(profile) => match profile.keys()? {
                Some(keys) => Ok((Self::fixed(keys), Some(profile))),
                None if has_role => Ok((Self::Role, Some(profile))),
                None => Err(profile.lacks_keys()),
            },
            None if has_role => Ok((Self::Role, None)),
            None => Self::instance_or_default_profile(variables, runtime),
        }
    }

    fn fixed(keys: AwsCredential) -> Self {
        Self::Found(Arc::new(StaticCredentialProvider::new(keys)))
    }

    /// Nothing in the default profile, not even an error, may affect an instance that has a role.
    fn instance_or_default_profile(
        variables: &AmazonS3Builder,
        runtime: &Runtime,
    ) -> io::Result<(Self, Option<Profile>)> {
        let default = Profile::find("default").and_then(|found| match found {
            Some(profile) => Ok(profile.keys()?.map(|keys| (Self::fixed(keys), Some(profile)))),
            None => Ok(None),
        });
        if variable("AWS_EC2_METADATA_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
            return default?.ok_or_else(|| invalid(super::failure::NO_CREDENTIALS));
        }
        let Some(default) = default.transpose() else { return Ok((Self::Role, None)) };
        // The instance's service has no TLS.
        let plain = variables.clone().with_config(Key::Client(ClientConfigKey::NoSystemCertificates), "true");
        let role = role(&plain, None)?;
        match runtime.block_on(async { tokio::time::timeout(INSTANCE_PATIENCE, role.get_credential()).await }) {
            Ok(Ok(_)) => Ok((Self::Found(role), None)),
            _ => default,
        }
    }

    /// Gives them to `builder`, so that all clients that are built from it share them and their renewal.
    pub fn give_to(self, builder: AmazonS3Builder, authorities: Option<&[u8]>) -> io::Result<AmazonS3Builder> {
        Ok(match self {
            Self::Variables => builder,
            Self::Role => builder.clone().with_credentials(role(&builder, authorities)?),
            Self::Found(provider) => builder.with_credentials(provider),
        })
    }
}

fn role(builder: &AmazonS3Builder, authorities: Option<&[u8]>) -> io::Result<AwsCredentialProvider> {
    let authorities = Certificate::from_pem_bundle(authorities.unwrap_or_default()).map_err(cannot_start)?;
    let store = builder.clone().with_http_connector(AlsoTrusting(authorities)).build().map_err(cannot_start)?;
    Ok(store.credentials().clone())
}

/// The client for the services that give out keys.
#[derive(Debug)]
struct AlsoTrusting(Vec<Certificate>);

impl HttpConnector for AlsoTrusting {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let options = self.0.iter().cloned().fold(options.clone(), ClientOptions::with_root_certificate);
        ReqwestConnector::default().connect(&options)
    }
}
