//! Blobs that a `forget` moves or deletes while another command is at work.

use super::archives::{FORMATS, add_set, entry, file_in, root};
use super::memory_backend::Memory;
use crate::archive::blobs::condemned::condemn;
use crate::archive::format::name::Name;
use crate::archive::objects::Purpose;
use crate::archive::{Choice, forget};
use crate::content::ContentId;
use crate::monitor::Monitor;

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

/// Stands in for a second `forget`, which deletes this pack once the first has made its plan.
struct Rival {
    memory: Memory,
    pack: Name,
}

impl Monitor for Rival {
    fn phase(&self, name: &'static str, _: Option<u64>) {
        if name == "repacking" {
            self.memory.objects(Purpose::Rewrite).delete([self.pack]).unwrap();
        }
    }
}

#[test]
fn forget_keeps_the_last_copy_of_a_blob_when_the_one_that_it_meant_to_move_is_deleted() {
    for mut memory in FORMATS.map(Memory::new) {
        memory.is_remote = true;
        // A backup treats condemned packs as absent, so each blob ends up in two of them.
        for _ in 0..2 {
            let archive = memory.open(Purpose::Add);
            add_set(&archive, |writer| vec![root(), (1, entry("a", file_in(writer, b"needed")))]);
            let packs = archive.blobs.index().unwrap().inventory().live_packs().map(|pack| pack.id).collect();
            condemn(&archive.blobs.objects, &packs, 0).unwrap();
        }
        // Without an index, a pack's table goes with the pack.
        let objects = memory.objects(Purpose::Rewrite);
        objects.delete(objects.list("index/").unwrap().into_iter().map(|object| object.name)).unwrap();
        let (reader, id) = (memory.open(Purpose::Read), ContentId::of(b"needed"));
        let index = reader.blobs.index().unwrap();
        let pack = Name::Pack(index.inventory().pack_of(index.places(id).unwrap()[0]).id);
        let rival = Rival { memory: memory.clone(), pack };

        let mut archive = memory.open(Purpose::Rewrite);
        archive.blobs.objects.monitor = &rival;
        assert!(archive.forget(&forget::Request::default()).unwrap().damage.is_none());
        assert_eq!(memory.open(Purpose::Read).blobs.get(id).unwrap().as_deref(), Some(&b"needed"[..]));
    }
}
