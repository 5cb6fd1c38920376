//! How much memory this process may have, and how much of it one batch or one table may take.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustix::process::{Resource, getrlimit};

/// With this many entries in a batch, the versions of a file in similar trees still meet in one block.
const BATCH_ENTRIES: u64 = 200_000;
/// What a batch takes of the limit for each entry that it may hold. Most of that is left to buffers and tables.
const BYTES_PER_ENTRY: u64 = 1500;

/// The least of the machine's memory, the process's resource limits, and the limits of its cgroup and those above.
pub fn limit() -> u64 {
    static LIMIT: LazyLock<u64> = LazyLock::new(|| {
        let machine = rustix::system::sysinfo();
        let units = (machine.totalram as u64).saturating_add(machine.totalswap as u64);
        let own = [Resource::As, Resource::Data].into_iter().filter_map(|resource| getrlimit(resource).current);
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let of_groups = cgroup_limit(&membership, Path::new("/sys/fs/cgroup"));
        own.chain(of_groups).fold(units.saturating_mul(machine.mem_unit.into()), u64::min)
    });
    *LIMIT
}

/// How many entries a batch may have, and how many records a table keeps in memory before it moves to the disk.
/// `SIS_BATCH` sets it, so that small trees can be made to take the ways of large ones.
pub fn batch_entries() -> usize {
    static ENTRIES: LazyLock<u64> = LazyLock::new(|| {
        let chosen = std::env::var("SIS_BATCH").ok().and_then(|text| text.parse().ok());
        chosen.unwrap_or_else(|| (limit() / BYTES_PER_ENTRY).min(BATCH_ENTRIES)).clamp(1, u32::MAX.into())
    });
    *ENTRIES as usize
}

/// `membership` is the text of `/proc/self/cgroup`, and `mounts` is where the hierarchies are mounted.
fn cgroup_limit(membership: &str, mounts: &Path) -> Option<u64> {
    let mut files: Vec<PathBuf> = Vec::new();
    for line in membership.lines() {
        let [_, controllers, group] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (top, names): (_, &[&str]) = match controllers {
            "" => (mounts.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|it| it == "memory") => (mounts.join("memory"), &["memory.limit_in_bytes"]),
            _ => continue,
        };
        // A container sees its own group at the top, whatever the path says.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| top.join(group).join(name)));
        }
    }
    files.iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_of_a_cgroup_and_those_above_it_counts() {
        let mounts = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/b/memory.max", "max\n"),
            ("a/memory.max", "5000\n"),
            ("c/memory.max", "9000\n"),
            ("c/memory.high", "7000\n"),
            ("memory/memory.limit_in_bytes", "3000\n"),
        ] {
            fs::create_dir_all(mounts.path().join(file).parent().unwrap()).unwrap();
            fs::write(mounts.path().join(file), limit).unwrap();
        }
        let limit = |membership| cgroup_limit(membership, mounts.path());
        assert_eq!(limit("0::/a/b\n"), Some(5000));
        assert_eq!(limit("0::/c\n"), Some(7000));
        assert_eq!(limit("4:cpu,memory:/docker/x\n3:pids:/a\n"), Some(3000));
        assert_eq!(limit("0::/other\n"), None);
    }
}
