//! The filter's side of its connection to the kernel: what was agreed at the start, and what the kernel has cached.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::Duration;

use fuser::{INodeNo, InitFlags, KernelConfig, Notifier};

use super::node::Name;

/// How long the kernel may cache names and attributes.
pub const TTL: Duration = Duration::from_secs(1);

/// What the kernel agreed to.
#[derive(Default, Clone, Copy)]
pub struct Features {
    pub passthrough: bool,
    pub maps_direct_files: bool,
}

/// Each field is set once, while the mount starts.
#[derive(Default)]
pub struct Kernel {
    features: OnceLock<Features>,
    pub notifier: OnceLock<Notifier>,
    /// The connection itself, for replies that are spliced.
    pub device: OnceLock<OwnedFd>,
}

impl Kernel {
    pub fn negotiate(&self, config: &mut KernelConfig, is_root: bool) {
        // `O_TRUNC` comes with the open, so that `cp` over an old file is seen to start from an empty one.
        let wanted = InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP
            | if is_root { InitFlags::FUSE_PASSTHROUGH } else { InitFlags::empty() };
        let mut agreed = wanted & config.capabilities();
        // Without this the kernel would leave setuid on a file that `open` empties.
        if !agreed.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2) {
            agreed.remove(InitFlags::FUSE_ATOMIC_O_TRUNC);
        }
        if config.add_capabilities(agreed).is_ok() {
            let passthrough = agreed.contains(InitFlags::FUSE_PASSTHROUGH) && config.set_max_stack_depth(1).is_ok();
            let maps_direct_files = agreed.contains(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
            self.features.get_or_init(|| Features { passthrough, maps_direct_files });
        }
    }

    pub fn features(&self) -> Features {
        self.features.get().copied().unwrap_or_default()
    }

    pub fn expire_attributes(&self, id: INodeNo) {
        // This fails if the kernel no longer knows the node, and then it has nothing cached.
        if let Some(kernel) = self.notifier.get() {
            let _ = kernel.inval_inode(id, -1, 0);
        }
    }

    /// Expires the attributes and names of these nodes. Names are only expired, because invalidating one would take it
    /// from under working directories and mounts.
    pub fn expire(&self, cached: Vec<(INodeNo, BTreeSet<Name>)>) {
        let Some(kernel) = self.notifier.get() else { return };
        for (id, names) in cached {
            self.expire_attributes(id);
            for (parent, name) in names {
                if kernel.expire_entry(parent, &name).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
                    // Linux before 6.2 cannot expire a name, so wait until it expires by itself.
                    return std::thread::sleep(TTL);
                }
            }
        }
    }
}
