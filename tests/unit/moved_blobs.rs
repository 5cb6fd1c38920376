//! Reading while `forget` repacks.

use super::archives::{FORMATS, add_set, entry, file_in, root};
use super::memory_backend::Memory;
use crate::archive::objects::Purpose;
use crate::archive::{Choice, forget};
use crate::content::ContentId;

#[test]
fn a_reader_follows_blobs_that_move_one_after_another() {
    for memory in FORMATS.map(Memory::new) {
        // Sets 1 and 2 each bring a pack, of which set 3 needs a half.
        for contents in [["one", "passing"], ["two", "going"], ["one", "two"]] {
            add_set(&memory.open(Purpose::Add), |writer| {
                let [a, b] = contents.map(|content| file_in(writer, content.as_bytes()));
                vec![root(), (1, entry("a", a)), (1, entry("b", b))]
            });
        }
        let reader = memory.open(Purpose::Read);
        let first_index = reader.blobs.index().unwrap();
        for (set, content) in [(1, "one"), (2, "two")] {
            let request = forget::Request { sets: vec![Choice::Number(set)], ..Default::default() };
            memory.open(Purpose::Rewrite).forget(&request).unwrap();
            let moved = reader.blobs.follow(&first_index, ContentId::of(content.as_bytes())).unwrap();
            assert_eq!(moved.as_deref(), Some(content.as_bytes()));
        }
    }
}
