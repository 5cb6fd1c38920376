//! Where `sis stats` says that the space goes.

use serde_json::Value;

use crate::common::{Scratch, noise};

fn column(rows: &Value, key: &str) -> Vec<Value> {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

fn three_sets() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/old", noise(1, 100_000));
    scratch.ok("sis backup src x/");
    scratch.write("src/home/ada/videos/a", noise(2, 600_000));
    scratch.write("src/home/ada/notes", noise(3, 1000));
    scratch.write("src/var/log", noise(4, 200_000));
    scratch.ok("mkdir src/copy; cp src/old src/copy; sis backup src x; mv src/var src/moved; sis backup src x");
    scratch
}

#[test]
fn a_content_counts_for_the_first_set_that_has_it() {
    let scratch = three_sets();
    let growth = &scratch.ok("sis stats x --json").json()["growth"];
    assert_eq!(column(growth, "new_bytes"), [100_000, 801_000, 0]);
    assert!(growth[1]["added_bytes"].as_u64().unwrap().abs_diff(801_000) < 8000);
    let text = scratch.ok("sis stats x").says("It added no file data").stdout;
    let bars = text.lines().skip_while(|line| !line.contains("NEW DATA")).skip(1).take(3);
    assert_eq!(Vec::from_iter(bars.map(|line| line.matches('#').count())), [3, 24, 0]);
    scratch.ok("sis forget x 1");
    assert_eq!(column(&scratch.ok("sis stats x --json").json()["growth"], "new_bytes"), [901_000, 0]);
}

#[test]
fn the_directories_that_added_most_leave_out_those_that_only_lead_to_one() {
    let directories = &three_sets().ok("sis stats x --set 2 --json").json()["directories"];
    assert_eq!(column(directories, "path"), [".", "home/ada/videos", "var"]);
    assert_eq!(column(directories, "new_bytes"), [801_000, 600_000, 200_000]);
}

#[test]
fn a_set_whose_list_is_lost_leaves_the_others_counted() {
    let scratch = three_sets();
    scratch.ok("ls x/packs > before; touch src; sis backup src x; rm x/packs/$(ls x/packs | grep -vFf before)");
    let outcome = scratch.run("sis stats x --json").exits(4).says("set 4");
    assert_eq!(column(&outcome.json()["growth"], "new_bytes"), [100_000, 801_000, 0, 0]);
}
