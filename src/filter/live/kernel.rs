//! The filter's side of its connection to the kernel: what was agreed at the start, and what the kernel has cached.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;

use fuser::{INodeNo, InitFlags, KernelConfig, Notifier};

use super::node::Name;

/// What the kernel agreed to.
#[derive(Default, Clone, Copy)]
pub struct Features {
    pub passthrough: bool,
    pub maps_direct_files: bool,
    /// Linux can expire a name from 6.2 on.
    pub expires_names: bool,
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
            let expires_names = config.capabilities().contains(InitFlags::FUSE_HAS_EXPIRE_ONLY);
            self.features.get_or_init(|| Features { passthrough, maps_direct_files, expires_names });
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

    /// Drops a file's cached bytes or a directory's cached listing, and expires its attributes.
    pub fn drop_pages(&self, id: INodeNo) {
        if let Some(kernel) = self.notifier.get() {
            let _ = kernel.inval_inode(id, 0, 0);
        }
    }

    /// A name is only expired, because invalidating it would take it from under working directories and mounts.
    pub fn expire_name(&self, (parent, name): &Name) {
        if let Some(kernel) = self.notifier.get() {
            let _ = kernel.expire_entry(*parent, name);
        }
    }
}
