//! MinIO and Garage on loopback. Tests share one of each, and each test has a bucket of its own.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex};

use super::daemon::{Daemon, reserve_port};
use super::{Outcome, needs};

/// Made up, in the form that Garage demands.
pub const KEY_ID: &str = "GK000000000000000000000000";
pub const SECRET: &str = "0000000000000000000000000000000000000000000000000000000000000000";

static MINIO: LazyLock<Arc<Server>> = LazyLock::new(|| Server::minio(false));
static GARAGE: LazyLock<Arc<Server>> = LazyLock::new(Server::garage);

/// Both also serve a bucket as the virtual host `BUCKET.localhost`.
struct Server {
    daemon: Mutex<Daemon>,
    port: u16,
    /// The certificate of the authority, if the server speaks TLS.
    authority: Option<PathBuf>,
}

impl Server {
    fn minio(has_tls: bool) -> Arc<Self> {
        let (directory, port) = (tempfile::Builder::new().prefix("sis-minio-").tempdir().unwrap(), reserve_port());
        let authority = has_tls.then(|| make_certificates(directory.path()));
        let variables = [
            ("MINIO_ROOT_USER", KEY_ID),
            ("MINIO_ROOT_PASSWORD", SECRET),
            ("MINIO_DOMAIN", "localhost"),
            ("MINIO_UPDATE", "off"),
            ("MINIO_BROWSER", "off"),
            ("MINIO_CALLHOME_ENABLE", "off"),
            ("MINIO_SCANNER_SPEED", "slowest"),
            // Sets no gigabytes of memory aside, and takes a directory on the system's disk.
            ("MINIO_CI_CD", "on"),
        ];
        let address = format!("127.0.0.1:{port}");
        let words = ["minio", "server", "--address", &address, "--certs-dir", "certs", "data"];
        Self::when_ready(Daemon::start(directory, &words, &variables), port, authority)
    }

    fn garage() -> Arc<Self> {
        let directory = tempfile::Builder::new().prefix("sis-garage-").tempdir().unwrap();
        let (port, rpc_port) = (reserve_port(), reserve_port());
        let config = format!(
            r#"metadata_dir = "meta"
            data_dir = "data"
            db_engine = "lmdb"
            lmdb_map_size = "1G"
            metadata_fsync = false
            data_fsync = false
            disable_scrub = true
            compression_level = "none"
            replication_factor = 1
            rpc_bind_addr = "127.0.0.1:{rpc_port}"
            rpc_public_addr = "127.0.0.1:{rpc_port}"
            rpc_secret = "{SECRET}"
            [s3_api]
            api_bind_addr = "127.0.0.1:{port}"
            s3_region = "us-east-1"
            root_domain = ".localhost""#
        );
        fs::write(directory.path().join("config"), config).unwrap();
        let daemon = Daemon::start(directory, &["garage", "-c", "config", "server"], &[("RUST_LOG", "warn")]);
        let garage = |words: &str| {
            let mut command = Command::new("garage");
            Outcome::of(command.current_dir(&daemon.directory).args(["-c", "config"]).args(words.split(' ')))
        };
        daemon.wait_for_port(port);
        daemon.wait_until(|_| garage("status").code == Some(0));
        let node = garage("node id --quiet").exits(0).stdout;
        garage(&format!("layout assign --zone here --capacity 1G {}", &node[..16])).exits(0);
        garage("layout apply --version 1").exits(0);
        garage(&format!("key import --yes {KEY_ID} {SECRET}")).exits(0);
        garage(&format!("key allow --create-bucket {KEY_ID}")).exits(0);
        Self::when_ready(daemon, port, None)
    }

    fn when_ready(daemon: Daemon, port: u16, authority: Option<PathBuf>) -> Arc<Self> {
        let server = Self { daemon: Mutex::new(daemon), port, authority };
        server.wait_until_it_serves("/");
        Arc::new(server)
    }

    fn wait_until_it_serves(&self, target: &str) {
        let daemon = self.daemon.lock().unwrap();
        daemon.wait_for_port(self.port);
        daemon.wait_until(|_| self.request("GET", target, &[], &[]).is_ok());
    }

    fn endpoint(&self) -> String {
        format!("{}://127.0.0.1:{}", if self.authority.is_some() { "https" } else { "http" }, self.port)
    }

    /// The body of the reply, or what went wrong.
    fn request(&self, method: &str, target: &str, headers: &[&str], body: &[u8]) -> Result<Vec<u8>, String> {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--silent", "--show-error", "--fail-with-body", "--noproxy", "*", "-X", method]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", &format!("{KEY_ID}:{SECRET}")]);
        for header in headers.iter().chain(&["x-amz-content-sha256: UNSIGNED-PAYLOAD"]) {
            curl.args(["--header", header]);
        }
        if let Some(authority) = &self.authority {
            curl.arg("--cacert").arg(authority);
        }
        if matches!(method, "PUT" | "POST") {
            curl.args(["--header", "content-type: application/octet-stream", "--data-binary", "@-"]);
        }
        curl.arg(self.endpoint() + target).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut curl = curl.spawn().unwrap();
        curl.stdin.take().unwrap().write_all(body).unwrap();
        let output = curl.wait_with_output().unwrap();
        if output.status.success() {
            Ok(output.stdout)
        } else {
            Err(String::from_utf8_lossy(&[output.stderr, output.stdout].concat()).into_owned())
        }
    }
}

/// Writes MinIO's certificate and key. Returns the certificate of the authority that signed it.
fn make_certificates(directory: &Path) -> PathBuf {
    let script = "mkdir certs
        new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \"$@\"; }
        new -subj /CN=authority -keyout authority.key -out authority.crt
        new -subj /CN=localhost -keyout certs/private.key -out certs/public.crt \
            -CA authority.crt -CAkey authority.key -addext basicConstraints=CA:FALSE \
            -addext subjectAltName=IP:127.0.0.1,DNS:localhost";
    Outcome::of(Command::new("bash").args(["-ec", script]).current_dir(directory)).exits(0);
    directory.join("authority.crt")
}

/// An empty bucket. Each constructor gives `None` if the test cannot run, which has then been said.
#[derive(Clone)]
pub struct Bucket {
    server: Arc<Server>,
    pub name: String,
}

impl Bucket {
    pub fn on_garage() -> Option<Self> {
        needs::have_programs(&["garage", "curl"]).then(|| Self::create(GARAGE.clone(), &[]))
    }

    pub fn on_minio() -> Option<Self> {
        needs::have_programs(&["minio", "curl"]).then(|| Self::create(MINIO.clone(), &[]))
    }

    pub fn on_own_garage() -> Option<Self> {
        needs::have_programs(&["garage", "curl"]).then(|| Self::create(Server::garage(), &[]))
    }

    pub fn on_own_minio() -> Option<Self> {
        needs::have_programs(&["minio", "curl"]).then(|| Self::create(Server::minio(false), &[]))
    }

    /// On a MinIO of its own, whose certificate only [`Bucket::authority`] vouches for.
    pub fn with_tls() -> Option<Self> {
        needs::have_programs(&["minio", "curl", "openssl"]).then(|| Self::create(Server::minio(true), &[]))
    }

    /// On MinIO, with Object Lock: every version of every object is kept for a day.
    pub fn locked() -> Option<Self> {
        needs::have_programs(&["minio", "curl"]).then(|| {
            let bucket = Self::create(MINIO.clone(), &["x-amz-bucket-object-lock-enabled: true"]);
            let rule = "<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule>\
                <DefaultRetention><Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention>\
                </Rule></ObjectLockConfiguration>";
            bucket.call("PUT", "?object-lock=", rule.as_bytes());
            bucket
        })
    }

    fn create(server: Arc<Server>, headers: &[&str]) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("bucket{}", NEXT.fetch_add(1, Ordering::Relaxed));
        server.request("PUT", &format!("/{name}"), headers, &[]).unwrap();
        Self { server, name }
    }

    /// For a server of the test's own. Returns once it serves again.
    pub fn kill_and_restart_server(&self) {
        self.server.daemon.lock().unwrap().kill_and_restart();
        self.server.wait_until_it_serves(&format!("/{}?list-type=2", self.name));
    }

    /// As in `s3://bucket7`.
    pub fn url(&self) -> String {
        format!("s3://{}", self.name)
    }

    pub fn endpoint(&self) -> String {
        self.server.endpoint()
    }

    pub fn port(&self) -> u16 {
        self.server.port
    }

    /// The file for `AWS_CA_BUNDLE`.
    pub fn authority(&self) -> &Path {
        self.server.authority.as_ref().unwrap()
    }

    /// Gives a command the endpoint and the credentials.
    pub fn attach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("AWS_ENDPOINT_URL", self.endpoint());
        command.env("AWS_ACCESS_KEY_ID", KEY_ID).env("AWS_SECRET_ACCESS_KEY", SECRET)
    }

    /// A request of the test's own. `rest` follows the bucket's name. Older curls sign a query as it is written, so
    /// it must be sorted and escaped, with a `=` after each name.
    #[track_caller]
    pub fn call(&self, method: &str, rest: &str, body: &[u8]) -> Vec<u8> {
        match self.server.request(method, &format!("/{}{rest}", self.name), &[], body) {
            Ok(reply) => reply,
            Err(error) => panic!("{method} {rest}: {error}"),
        }
    }

    /// The first thousand keys that start with `prefix`, without it.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        self.lengths(prefix).into_keys().collect()
    }

    /// The same, each with the length of its object.
    pub fn lengths(&self, prefix: &str) -> BTreeMap<String, usize> {
        let query = format!("?list-type=2&prefix={}", prefix.replace('/', "%2F"));
        let listing = String::from_utf8(self.call("GET", &query, &[])).unwrap();
        let key = |part: &str| part.split_once("</Key>").unwrap().0[prefix.len()..].to_owned();
        let length = |part: &str| part.split_once("<Size>").unwrap().1.split_once('<').unwrap().0.parse().unwrap();
        listing.split("<Key>").skip(1).map(|part| (key(part), length(part))).collect()
    }
}
