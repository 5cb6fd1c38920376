//! Deltas between the sets that tars are imported as.

use crate::common::{Scratch, noise};

/// Two releases as directories and as tars, with the version in each name. Every file differs a little.
fn two_releases() -> Scratch {
    let scratch = Scratch::new();
    // These are too small to have sketches, and so are found by name. That is tried only for data that compresses.
    for (seed, name) in (0..).zip('g'..='z') {
        let text = Vec::from_iter(noise(seed, 20_000).iter().map(|byte| b'\n' + byte % 64));
        scratch.write(format!("app-1.9/{name}/mod.rs"), text);
    }
    scratch.write("app-1.9/large", noise(99, 2_500_000));
    scratch.ok("cp -r app-1.9 app-1.10; sed -i '1~40s/$/+/' app-1.10/*/mod.rs app-1.10/large
                for release in app-1.9 app-1.10; do tar --format=pax -cf $release.tar $release; done");
    scratch
}

#[test]
fn the_next_release_costs_little_unless_deltas_are_turned_off() {
    let scratch = two_releases();
    let [with, without] = ["with.sis", "without.sis --no-delta"].map(|archive| {
        let script =
            format!("sis import -q app-1.9.tar {archive}; sis import app-1.10.tar {archive} --parity 0 --json");
        scratch.ok(&script).json()["stored_bytes"].as_u64().unwrap()
    });
    assert!(with * 50 < without, "{with} bytes with deltas, {without} without");
    assert_eq!(scratch.ok("sis stats without.sis --json").json()["deltas"], 0);
    scratch.ok("sis check with.sis; sis restore with.sis 1 --set 1; sis restore with.sis 2 --set 2");
    scratch.assert_same("app-1.9", "1/app-1.9");
    scratch.assert_same("app-1.10", "2/app-1.10");
}

#[test]
fn an_export_rebuilds_deltas() {
    let scratch = two_releases();
    scratch.ok("sis import - x.sis < app-1.9.tar; sis import - x.sis < app-1.10.tar");
    assert!(scratch.ok("sis stats x.sis --json").json()["deltas"].as_u64().unwrap() > 20);
    scratch.ok("mkdir out; sis export x.sis - | tar -xpf - -C out");
    scratch.assert_same("app-1.10", "out/app-1.10");
}
