//! A stub volume in each released format, kept as a tar because git keeps no xattrs.

use crate::site::*;

const FORMATS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats");
const UNPACK: &str = concat!("tar -C d -xzf '", env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/volume-v1.tar.gz'");

fn numbers() -> Vec<u8> {
    (1..=1000).flat_map(|number| format!("{number}\n").into_bytes()).collect()
}

#[test]
fn a_volume_of_format_1_gives_its_files() {
    on(&[STUB], |site| {
        site.ok(&format!("{UNPACK} --xattrs"));
        site.run("sis check d/v").exits(4).says("the volume is a copy").says("3 links and 1 store file");
        let partial = [b"XY", &numbers()[2..2000], b"tail\n"].concat();
        let files = [("hard", numbers()), ("symlink", numbers()), ("partial", partial), ("zeros", vec![0; 5000])];
        site.ok("sis cp d/v copy");
        for (name, content) in &files {
            assert!(site.read(format!("copy/{name}")) == *content && site.content(name) == *content, "{name}");
        }
        site.assert_clean();
        site.ok("sis expand d/v; diff -r d/v copy");
    });
}

#[test]
fn a_catalog_of_format_1_gives_stubs_their_xattrs_back() {
    on(&[STUB], |site| {
        site.ok(&format!("{UNPACK} --no-xattrs; rm d/v/.sis/tree/partial; sis check --repair d/v"));
        assert!(site.content("a") == numbers() && site.content("sub/b") == numbers());
    });
}

#[test]
fn a_half_filled_volume_of_format_2_gives_what_it_has_and_gets_the_rest() {
    on(&[STUB], |site| {
        site.ok(&format!("tar -C d -xzf '{FORMATS}/volume-v2.tar.gz' --xattrs --xattrs-include='*' --acls"));
        site.ok("sis check --repair d/v")
            .says("d/v/huge: its content has not arrived")
            .says("/srv/fixture/v2-directory");
        site.ok(&format!("bash '{FORMATS}/archived-tree' expected 1; cp -r '{FORMATS}/v2-directory' archive"));
        site.ok("cd expected; printf XY | dd of=chunked bs=1 seek=3000000 conv=notrunc; echo meanwhile > new");
        site.ok("sis cp d/v/note note; cmp note expected/note");
        // What its part files have is read without an archive.
        site.as_user_sees("cmp -n 2000000 d/v/chunked expected/chunked; (! cat d/v/program)").exits(0);
        site.ok("sis expand d/v --from archive; diff -r -x fifo -x character -x block expected d/v");
        site.ok("getcap d/v/program").says("cap_net_raw=ep");
    });
}
