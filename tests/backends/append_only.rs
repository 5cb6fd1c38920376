//! What a client of `sis serve --append-only` can do with sis itself. `tests/unit/append_only.rs` has one that lies.

use crate::far_end::FarEnd;

fn append_only() -> FarEnd {
    let far = FarEnd::new();
    far.answer_with("exec env -u LD_PRELOAD sis serve --append-only root");
    far
}

#[test]
fn a_flood_of_sets_with_any_dates_pushes_out_none_that_keep_within_keeps() {
    let far = append_only();
    far.ok("faketime -f -40d sis backup src $U/a; faketime -f -20d sis backup src $U/a; cp -a src real
        sis backup src $U/a; echo ransom > src/small; rm -r src/deep
        for date in +0d +0d -1d +3y -2y; do faketime -f $date sis backup src $U/a; done");
    let forgotten = far.ok("sis forget root/a --keep-within 30d --keep-last 1 --json").json();
    assert_eq!(forgotten["forgotten"], serde_json::json!([1]));
    far.ok("sis check root/a; sis restore $U/a two --set 2; sis restore $U/a three --set 3");
    far.0.assert_same("real", "two");
    far.0.assert_same("real", "three");
}

#[test]
fn keep_within_takes_no_time_that_could_be_read_two_ways() {
    let far = append_only();
    far.ok("faketime -f -100d sis backup src root/a/; sis backup src root/a/");
    far.run("sis forget root/a --keep-within 6m").exits(2).says("write `mo` or `min`");
    for time in ["0d", "30", "soon", "3d ago", "99999y"] {
        far.run(&format!("sis forget root/a --keep-within '{time}'")).exits(2).says("a time such as");
    }
    far.ok("sis forget root/a --keep-within 6mo").says("Forgot 0 sets");
    far.ok("sis forget root/a --keep-within 2mo1w").says("Forgot 1 set");
}

#[test]
fn it_goes_on_after_a_backup_that_left_only_packs_and_after_the_owner_forgot_the_newest_set() {
    let far = append_only();
    far.ok("sis backup src $U/a; rm root/a/{index,sets,receipts}/* root/a/spares/1");
    assert_eq!(far.ok("sis backup src $U/a --json").json()["new_bytes"], 0);
    far.ok("sis check $U/a; sis backup src $U/a; sis forget root/a 2; sis backup src $U/a; sis check $U/a");
    assert_eq!(far.ok("sis list $U/a --json").set_numbers(), [1, 3]);
}

#[test]
fn it_reads_format_1_and_is_told_what_it_takes_to_write() {
    let far = append_only();
    far.ok(concat!("mkdir root/a; tar -xf ", env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-plain.sis -C root/a"));
    far.refuses("sis backup src $U/a", "run `sis upgrade` on the server");
    far.ok("sis check $U/a; sis upgrade root/a; sis backup src $U/a; sis check $U/a");
}

#[test]
fn sftp_with_its_key_is_told_to_use_ssh() {
    append_only().refuses("sis list sftp://nas/a", "write ssh:// for sftp://");
}
