//! A real S3 server on loopback, behind a proxy that counts, holds back and drops requests.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, RwLock};
use std::thread;

/// The bucket that every [`S3`] starts with.
pub const BUCKET: &str = "backups";

/// One `moto_server` for the test program, and its port. The shell ends it when our end of its stdin closes.
static MOTO: LazyLock<(Child, u16)> = LazyLock::new(|| {
    let script = "moto_server -H 127.0.0.1 -p 0 2>&1 & exec >&-; read -r; kill $!";
    let mut shell = Command::new("bash");
    shell.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    shell.env("AWS_ACCESS_KEY_ID", "dummy").env("AWS_SECRET_ACCESS_KEY", "dummy");
    let mut shell = shell.spawn().unwrap();
    let mut log = BufReader::new(shell.stdout.take().unwrap());
    let port = |line: String| line.split_once("Running on http://127.0.0.1:")?.1.trim().parse().ok();
    let port = log.by_ref().lines().map(Result::unwrap).find_map(port).expect("moto_server must be on PATH, and start");
    thread::spawn(move || io::copy(&mut log, &mut io::sink()));
    (shell, port)
});

#[derive(Debug, Clone, Default)]
pub struct Request {
    pub method: String,
    /// As in `/backups/prefix/config` or `/backups?list-type=2`.
    pub target: String,
    pub headers: Vec<String>,
    pub body: Vec<u8>,
}

impl Request {
    /// A request that deletes many keys counts as a `DELETE` of each.
    pub fn is(&self, method: &str, part_of_target: &str) -> bool {
        if self.method == "POST" && self.target.ends_with("?delete") {
            return method == "DELETE" && String::from_utf8_lossy(&self.body).contains(part_of_target);
        }
        self.method == method && self.target.contains(part_of_target)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    fn receive(client: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(client);
        let mut lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let first = lines.next()?;
        let mut words = first.split(' ').map(str::to_owned);
        let headers: Vec<String> = lines.collect();
        let length = headers.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        reader.read_exact(&mut body).ok()?;
        Some(Self { method: words.next()?, target: words.next()?, headers, body })
    }
}

/// What the proxy does with a request.
#[derive(Debug, Clone, Copy)]
pub enum Action {
    Pass,
    /// Closes the connection; the server sees nothing.
    Drop,
    /// The server carries it out, and the client never hears.
    LoseReply,
    /// The client gets the reply but for its last byte.
    CutReply,
    /// Answers with this status and S3 error code.
    Refuse(u16, &'static str),
    /// Answers 404 with a web page, as a proxy does that has lost its server.
    NotFoundPage,
    /// Answers 200 with this text.
    Answer(&'static str),
    /// Says nothing until the client hangs up; the server sees nothing.
    Stall,
}

/// A request that the server carried out.
#[derive(Debug, Clone)]
pub struct Served {
    /// Without its body.
    pub request: Request,
    pub reply_length: usize,
}

type Rule = Arc<dyn Fn(&mut Request) -> Action + Send + Sync>;

/// Buckets of a test's own. Tests share the server, so their bucket names get a number on the way there.
struct Buckets {
    number: usize,
    /// moto checks a write's condition and then writes, in two steps.
    one_at_a_time: Mutex<()>,
}

impl Buckets {
    /// The head and the body of the server's reply.
    fn send(&self, request: &Request) -> (String, Vec<u8>) {
        let _turn = self.one_at_a_time.lock().unwrap();
        let mut server = TcpStream::connect(("127.0.0.1", MOTO.1)).unwrap();
        let (method, target, headers) = (&request.method, &request.target[1..], request.headers.join("\r\n"));
        let head = format!("{method} /t{}-{target} HTTP/1.1\r\n{headers}\r\nconnection: close\r\n\r\n", self.number);
        server.write_all(&[head.as_bytes(), &request.body].concat()).unwrap();
        let (mut reader, mut head, mut body) = (BufReader::new(server), String::new(), Vec::new());
        while reader.read_line(&mut head).unwrap() > 2 {}
        let length = head.to_lowercase().lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
        reader.take(if method == "HEAD" { 0 } else { length.unwrap_or(u64::MAX) }).read_to_end(&mut body).unwrap();
        (head, body)
    }
}

/// An endpoint. It lives until the test program ends.
#[derive(Clone)]
pub struct S3 {
    buckets: Arc<Buckets>,
    port: u16,
    rule: Arc<RwLock<Rule>>,
    served: Arc<Mutex<Vec<Served>>>,
}

impl S3 {
    /// An endpoint with nothing but an empty [`BUCKET`]. In a quick run the test ends here, as not run.
    pub fn start() -> Self {
        super::needs::need_server();
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let s3 = Self::listen(Arc::new(Buckets { number, one_at_a_time: Mutex::default() }));
        s3.call("PUT", "", &[]);
        s3
    }

    /// Another endpoint for the same buckets, with its own rule and log: one for each machine.
    pub fn another_endpoint(&self) -> Self {
        Self::listen(self.buckets.clone())
    }

    fn listen(buckets: Arc<Buckets>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let rule: Rule = Arc::new(|_| Action::Pass);
        let port = listener.local_addr().unwrap().port();
        let s3 = Self { buckets, port, rule: Arc::new(RwLock::new(rule)), served: Arc::default() };
        let proxy = s3.clone();
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let proxy = proxy.clone();
                thread::spawn(move || proxy.serve(client));
            }
        });
        s3
    }

    fn serve(&self, mut client: TcpStream) -> Option<()> {
        let mut request = Request::receive(&client)?;
        let rule = self.rule.read().unwrap().clone();
        let action = rule(&mut request);
        let own_reply = |status: u16, body: &str| {
            (
                format!("HTTP/1.1 {status} No\r\ncontent-length: {}\r\nconnection: close\r\n\r\n", body.len()),
                body.into(),
            )
        };
        let (head, body) = match action {
            Action::Drop => return None,
            Action::Refuse(status, code) => {
                own_reply(status, &format!("<Error><Code>{code}</Code><Message>No.</Message></Error>"))
            }
            Action::NotFoundPage => own_reply(404, "<html><body><h1>Not Found</h1></body></html>"),
            Action::Answer(text) => own_reply(200, text),
            Action::Stall => return io::copy(&mut client, &mut io::sink()).ok().map(drop),
            _ => self.buckets.send(&request),
        };
        if !matches!(action, Action::Refuse(..) | Action::NotFoundPage | Action::Answer(_)) {
            let request = Request { body: Vec::new(), ..request };
            self.served.lock().unwrap().push(Served { request, reply_length: body.len() });
        }
        let reply = [head.as_bytes(), &body].concat();
        match action {
            Action::LoseReply => None,
            Action::CutReply => client.write_all(&reply[..reply.len() - 1]).ok(),
            _ => client.write_all(&reply).ok(),
        }
    }

    pub fn endpoint(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Points a command from [`Scratch`](super::Scratch), which has dummy credentials, at this endpoint.
    pub fn attach<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command.env("AWS_ENDPOINT_URL", self.endpoint())
    }

    /// Decides on each request from now on. The rule may change the request, or block to hold it back.
    pub fn set_rule(&self, rule: impl Fn(&mut Request) -> Action + Send + Sync + 'static) {
        *self.rule.write().unwrap() = Arc::new(rule);
    }

    /// The requests served since the last call.
    pub fn take_served(&self) -> Vec<Served> {
        std::mem::take(&mut self.served.lock().unwrap())
    }

    /// A request of the test's own, past the proxy. `rest` follows the bucket's name.
    #[track_caller]
    pub fn call(&self, method: &str, rest: &str, body: &[u8]) -> Vec<u8> {
        let headers = vec![
            format!("host: 127.0.0.1:{}", MOTO.1),
            format!("content-length: {}", body.len()),
            "content-type: application/octet-stream".into(),
            "authorization: AWS4-HMAC-SHA256 Credential=dummy/20260101/us-east-1/s3/aws4_request, Signature=0".into(),
        ];
        let request = Request { method: method.into(), target: format!("/{BUCKET}{rest}"), headers, body: body.into() };
        let (head, body) = self.buckets.send(&request);
        assert!(head.starts_with("HTTP/1.1 2"), "{method} {rest}: {head}");
        body
    }

    /// The first thousand keys that start with `prefix`, without it.
    pub fn keys(&self, prefix: &str) -> Vec<String> {
        let listing = String::from_utf8(self.call("GET", &format!("?list-type=2&prefix={prefix}"), &[])).unwrap();
        let key = |part: &str| part.split_once("</Key>").unwrap().0[prefix.len()..].to_owned();
        listing.split("<Key>").skip(1).map(key).collect()
    }
}
