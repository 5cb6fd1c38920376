//! A stub volume in the released format, kept as a tar because git keeps no xattrs.

use crate::site::*;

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
