//! The `user.sis` xattr, which any user can write.

use crate::content::Digest;
use crate::unit::fuzzer;
use crate::volume::{FileKey, LinkId, Partial, Stub};

#[test]
fn a_link_xattr_is_refused_or_stays_inside_its_store_file() {
    let mut written = Partial::whole(1 << 20);
    written.mark_dirty(100..5000);
    written.mark_synced();
    written.mark_dirty(70_000..80_000);
    let link = LinkId { file: FileKey(7), serial: 8 };
    let samples = [None, Some(Partial::whole(1 << 20)), Some(written)]
        .map(|partial| Stub { digest: Digest::of(b"content"), size: 1 << 20, link, partial }.encode());
    fuzzer::run(20_000, |dice| {
        let mut bytes = dice.pick(&samples).clone();
        dice.mutate(&mut bytes);
        let Some(mut stub) = Stub::decode(&bytes) else { return false };
        if let Some(partial) = &mut stub.partial {
            let bounds: Vec<u64> = partial.clean().iter().flat_map(|range| [range.start, range.end]).collect();
            assert!(bounds.is_sorted_by(|a, b| a < b) && bounds.iter().all(|&bound| bound <= stub.size));
            partial.mark_dirty(dice.edge()..dice.edge());
            partial.truncate(dice.edge());
        }
        assert_eq!(Stub::decode(&stub.encode()), Some(stub));
        true
    });
}
