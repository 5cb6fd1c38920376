//! The `object_store` clients of one bucket. They share connections and credentials, so making one costs little.

use std::io;

use base64::Engine;
use md5::{Digest, Md5};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{ClientOptions, HeaderMap};

use super::connection::flag;
use super::failure::cannot_start;

pub struct Clients {
    builder: AmazonS3Builder,
    /// For reading, listing, and deleting one object.
    pub plain: AmazonS3,
}

impl Clients {
    pub fn new(builder: AmazonS3Builder) -> io::Result<Self> {
        let plain = builder.clone().with_disable_bulk_delete(true).build().map_err(cannot_start)?;
        Ok(Self { builder, plain })
    }

    pub fn to_delete_many(&self) -> io::Result<AmazonS3> {
        self.builder.clone().with_disable_bulk_delete(false).build().map_err(cannot_start)
    }

    /// A bucket with Object Lock takes no upload without a checksum, and `Content-MD5` is the one that most servers
    /// know. It has to be signed, and the only way to have a header signed is to make it a client's default.
    pub fn to_upload(&self, bytes: &[u8]) -> io::Result<AmazonS3> {
        // Each client of such a bucket would open a session of its own.
        if flag(&self.builder, Key::S3Express)? {
            return Ok(self.plain.clone());
        }
        let checksum = base64::engine::general_purpose::STANDARD.encode(Md5::digest(bytes));
        let mut headers = HeaderMap::new();
        headers.insert("content-md5", checksum.parse().map_err(io::Error::other)?);
        let options = ClientOptions::new().with_default_headers(headers);
        self.builder.clone().with_client_options(options).build().map_err(cannot_start)
    }
}
