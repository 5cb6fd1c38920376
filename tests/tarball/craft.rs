//! Tars that no careful program would write, built with the `tar` crate's headers.

use tar::{EntryType, Header};

#[derive(Default, Clone)]
pub struct Tar(pub Vec<u8>);

impl Tar {
    /// A header alone, which claims `size` bytes of data.
    pub fn header(mut self, kind: u8, name: &str, link: &str, size: u64) -> Self {
        let mut header = Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.as_old_mut().linkname[..link.len()].copy_from_slice(link.as_bytes());
        header.set_entry_type(EntryType::new(kind));
        header.set_mode(0o755);
        header.set_size(size);
        header.set_cksum();
        self.0.extend(header.as_bytes());
        self
    }

    pub fn member(self, kind: u8, name: &str, data: &[u8]) -> Self {
        let mut tar = self.header(kind, name, "", data.len() as u64);
        tar.0.extend(data);
        tar.0.resize(tar.0.len().next_multiple_of(512), 0);
        tar
    }

    pub fn file(self, name: &str, text: &str) -> Self {
        self.member(b'0', name, text.as_bytes())
    }

    pub fn symlink(self, name: &str, target: &str) -> Self {
        self.header(b'2', name, target, 0)
    }

    pub fn hard_link(self, name: &str, target: &str) -> Self {
        self.header(b'1', name, target, 0)
    }

    /// Records for the next member (`x`), or for all later ones (`g`).
    pub fn records(self, kind: u8, records: &[(&str, &str)]) -> Self {
        let record = |(key, value): &(&str, &str)| format!("{:09} {key}={value}\n", key.len() + value.len() + 12);
        self.member(kind, "pax", records.iter().map(record).collect::<String>().as_bytes())
    }

    pub fn pax(self, records: &[(&str, &str)]) -> Self {
        self.records(b'x', records)
    }

    pub fn end(mut self) -> Vec<u8> {
        self.0.extend([0; 1024]);
        self.0
    }
}
