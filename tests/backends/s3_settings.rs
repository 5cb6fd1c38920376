//! How a command finds its bucket and its keys: profiles, virtual hosts, and certificates.

use std::sync::{Arc, Mutex};

use crate::common::object_stores::Bucket;
use crate::common::s3::Action;
use crate::common::{Outcome, Scratch};
use crate::place::{Backend, Place};
use crate::s3::with_a_set;

const KEYS: &str =
    r#"{"AccessKeyId":"role","SecretAccessKey":"dummy","Token":"t","Expiration":"2999-01-01T00:00:00Z"}"#;

/// A machine without keys in its variables, whose metadata service is on loopback and has a role if `ROLE` says so.
struct Machine {
    place: Place,
    metadata: String,
    metadata_requests: Arc<Mutex<usize>>,
}

impl Machine {
    fn new(config: &str, credentials: &str) -> Self {
        let place = with_a_set();
        place.write("home/.aws/config", config.replace("ENDPOINT", &place.s3().endpoint()));
        place.write("home/.aws/credentials", credentials);
        let (service, metadata_requests) = (place.s3().another_endpoint(), Arc::new(Mutex::new(0)));
        let requests = metadata_requests.clone();
        service.set_rule(move |request| {
            *requests.lock().unwrap() += 1;
            match request.target.strip_prefix("/role/") {
                Some(rest) if rest.ends_with("name") => Action::Answer(KEYS),
                Some(_) => Action::Answer("name"),
                None => Action::NotFoundPage,
            }
        });
        Self { place, metadata: service.endpoint(), metadata_requests }
    }

    fn list(&self, settings: &str) -> Outcome {
        self.place.s3().take_served();
        let script = format!("unset AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY; {settings} sis list $A");
        let mut command = self.place.script(&script);
        command.env("HOME", self.place.path("home")).env("AWS_MAX_ATTEMPTS", "1");
        Outcome::of(command.env("AWS_METADATA_ENDPOINT", &self.metadata).env("ROLE", format!("{}/role", self.metadata)))
    }

    /// The key id, the region and the token of a listing's requests.
    #[track_caller]
    fn signer(&self, settings: &str) -> String {
        self.list(settings).exits(0);
        let request = self.place.s3().take_served().remove(0).request;
        let scope: Vec<_> = request.header("authorization").unwrap().split(['=', '/']).collect();
        format!("{} {} {}", scope[1], scope[3], request.header("x-amz-security-token").unwrap_or("-"))
    }
}

#[test]
fn a_chosen_profile_gives_what_no_variable_gives() {
    let machine = Machine::new(
        "\u{feff}[profile work]\r\nregion = eu-west-1\r\nendpoint_url = ENDPOINT\r\naws_access_key_id = old\r\n\
         [profile apart]\r\naws_access_key_id = apart\r\naws_secret_access_key = dummy\r\nservices = own\r\n\
         [services own]\r\ns3 =\r\n  endpoint_url = ENDPOINT\r\n",
        "\u{feff}[work]\r\naws_access_key_id = work\r\naws_secret_access_key = dummy\r\naws_session_token = a=\r\n",
    );
    machine.place.write("other", "[work]\naws_access_key_id=other\naws_secret_access_key=dummy");
    // Were the profile's endpoint passed over, this proxy would keep the request on loopback.
    let no_endpoint = "unset AWS_ENDPOINT_URL; HTTPS_PROXY=http://127.0.0.1:1";
    for (settings, signer) in [
        (no_endpoint, "work eu-west-1 a="),
        (&format!("{no_endpoint} AWS_PROFILE=apart"), "apart us-east-1 -"),
        ("AWS_REGION=eu-west-2 AWS_SESSION_TOKEN=stale", "work eu-west-2 a="),
        ("AWS_ACCESS_KEY_ID=set AWS_SECRET_ACCESS_KEY=dummy", "set eu-west-1 -"),
        ("AWS_SHARED_CREDENTIALS_FILE=other AWS_CONFIG_FILE=absent", "other us-east-1 -"),
    ] {
        assert_eq!(machine.signer(&format!("export AWS_PROFILE=work; {settings}")), signer, "{settings}");
    }
    machine.list("AWS_PROFILE=work AWS_ENDPOINT_URL=http://127.0.0.1:1").exits(1).says("no connection");
    assert_eq!(*machine.metadata_requests.lock().unwrap(), 0);
}

#[test]
fn a_profile_that_cannot_be_used_is_named_and_no_role_stands_in() {
    let machine = Machine::new(
        "[profile sso]\nsso_session = x\n[profile role]\nrole_arn = x\n[profile program]\ncredential_process = x\n\
         [profile empty]\nregion = x\n",
        "[role]\naws_access_key_id = a\naws_secret_access_key = b\n[half]\naws_access_key_id = a\n\
         [stray]\naws_access_key_id = a\x01\naws_secret_access_key = b\n",
    );
    machine.place.write("broken", "[sso]\ndummy-secret\n");
    for (settings, cause) in [
        ("AWS_PROFILE=absent", "AWS_PROFILE is absent, and neither"),
        ("AWS_PROFILE=sso", "by sso_session"),
        ("AWS_PROFILE=role", "by role_arn"),
        ("AWS_PROFILE=program", "by credential_process"),
        ("AWS_PROFILE=empty", "profile empty needs both"),
        ("AWS_PROFILE=half", "profile half needs both"),
        ("AWS_PROFILE=stray", "stray character"),
        ("AWS_PROFILE=sso AWS_CONFIG_FILE=broken", "line 2 of broken"),
        ("AWS_PROFILE=sso AWS_CONFIG_FILE=/dev/zero", "/dev/zero is over"),
        ("AWS_PROFILE=sso AWS_CONFIG_FILE=home", "home: "),
    ] {
        let failed = machine.list(&format!("AWS_METADATA_ENDPOINT=$ROLE {settings}")).exits(1).says(cause);
        assert!(!failed.stderr.contains("dummy-secret"));
    }
    assert_eq!(*machine.metadata_requests.lock().unwrap(), 0);
}

#[test]
fn the_default_profile_is_the_last_resort() {
    let machine = Machine::new(
        "[default]\nregion = eu-west-1\n",
        "[default]\naws_access_key_id = default\naws_secret_access_key = dummy\n",
    );
    machine.place.write("token", "dummy");
    for (settings, signer) in [
        ("", "default eu-west-1 -"),
        ("AWS_METADATA_ENDPOINT=$ROLE AWS_EC2_METADATA_DISABLED=true", "default eu-west-1 -"),
        ("AWS_ACCESS_KEY_ID=set AWS_SECRET_ACCESS_KEY=dummy AWS_CONFIG_FILE=token", "set us-east-1 -"),
        ("AWS_METADATA_ENDPOINT=$ROLE", "role us-east-1 t"),
        ("AWS_METADATA_ENDPOINT=$ROLE AWS_CONFIG_FILE=token", "role us-east-1 t"),
        ("AWS_METADATA_ENDPOINT=$ROLE HOME=$PWD", "role us-east-1 t"),
        (
            "AWS_CONTAINER_CREDENTIALS_FULL_URI=$ROLE/name AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=token",
            "role us-east-1 t",
        ),
    ] {
        assert_eq!(machine.signer(settings), signer, "{settings}");
    }
    machine.list("HOME=$PWD").exits(1).says("no credentials");
}

#[test]
fn a_virtual_host_is_named_after_the_bucket() {
    let place = Place::new(Backend::S3);
    // As a web proxy, the endpoint is told the whole URL.
    place.s3().set_rule(|request| {
        let Some(rest) = request.target.strip_prefix("http://backups.localhost:1") else {
            return Action::Refuse(404, "NoSuchBucket");
        };
        request.target = format!("/backups{rest}");
        request.headers.retain(|header| !header.starts_with("host"));
        request.headers.push("host: 127.0.0.1".into());
        Action::Pass
    });
    place.ok("export AWS_PROXY_URL=$AWS_ENDPOINT_URL AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true; mkdir src
        export AWS_ENDPOINT_URL=http://localhost:1; sis backup src $A; sis backup src $A; sis forget $A 1
        AWS_ENDPOINT_URL=http://backups.localhost:1 sis backup src $A");
    assert_eq!(place.s3().keys("xx/sets/"), ["2", "3"]);
}

#[test]
fn real_servers_accept_the_signature_for_a_virtual_host() {
    [Bucket::on_minio(), Bucket::on_garage()].into_iter().flatten().for_each(back_up_to_a_virtual_host);
}

fn back_up_to_a_virtual_host(bucket: Bucket) {
    let script = format!(
        "export AWS_PROXY_URL=$AWS_ENDPOINT_URL AWS_VIRTUAL_HOSTED_STYLE_REQUEST=true AWS_ENDPOINT_URL=http://localhost:{}
        mkdir src; sis backup src {url}/x; sis check {url}/x",
        bucket.port(),
        url = bucket.url()
    );
    Outcome::of(bucket.attach(&mut Scratch::new().script(&script))).exits(0);
    assert_eq!(bucket.keys("x/sets/"), ["1"]);
}

#[test]
fn a_private_authority_is_trusted_only_if_it_is_named() {
    let Some(bucket) = Bucket::with_tls() else { return };
    let scratch = Scratch::new();
    let run = |script: &str| {
        let mut command = scratch.script(script);
        Outcome::of(bucket.attach(&mut command).env("A", bucket.url()).env("HOME", scratch.path("")))
    };
    scratch.write("ca.pem", std::fs::read(bucket.authority()).unwrap());
    scratch.write(".aws/config", "[profile own]\nca_bundle = ~/ca.pem\n");
    scratch.write("src/a", "a");
    run("sis backup src $A").exits(1).says("certificate is refused").says("AWS_CA_BUNDLE");
    run("AWS_CA_BUNDLE=absent sis backup src $A").exits(1).says("AWS_CA_BUNDLE: absent");
    run("AWS_CA_BUNDLE=src/a sis backup src $A").exits(1).says("not a file of certificates");
    run("AWS_CA_BUNDLE=ca.pem sis backup src $A; AWS_PROFILE=own sis restore $A out").exits(0);
    scratch.assert_same("src", "out");
}
