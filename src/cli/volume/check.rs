//! `sis check VOLUME`

use std::io::{self, Write};
use std::path::Path;

use super::{Exit, Terminal};
use crate::error::Result;
use crate::text::{count, quoted, shown};
use crate::volume::Contents;
use crate::volume::check::{CheckOptions, CheckReport, FindingKind};

/// How many findings of one harmless kind the text shows. JSON has all.
const SHOWN_OF_A_KIND: usize = 20;

pub fn check(path: &Path, repair: bool, quick: bool, from: Option<&dyn Contents>, terminal: &Terminal) -> Result<Exit> {
    let report = crate::volume::check::check(path, CheckOptions { repair, quick, from }, terminal)?;
    // Damage is named even with --quiet.
    let exit = terminal.listing(&report, |out| {
        list(&report, terminal.style.quiet, out)?;
        if terminal.style.quiet {
            return Ok(());
        }
        conclude(&report, path, repair, out)?;
        report.fill.iter().try_for_each(|fill| super::fill::describe(fill, path, out))
    })?;
    Ok(if report.damage_count > 0 { Exit::Damage } else { exit })
}

fn list(report: &CheckReport, only_damage: bool, out: &mut dyn Write) -> io::Result<()> {
    let is_held_up = report.fill.as_ref().is_some_and(|fill| fill.state.trouble().is_some());
    for alike in report.findings.chunk_by(|a, b| (a.kind, a.repaired) == (b.kind, b.repaired)) {
        let (label, limit) = match &alike[0] {
            first if first.damage && !first.repaired => ("damage", usize::MAX),
            _ if only_damage => continue,
            first if first.repaired => ("repaired", if first.damage { usize::MAX } else { SHOWN_OF_A_KIND }),
            // While the fill is held up, these are what is missing.
            first if first.kind == FindingKind::NotArrived && is_held_up => ("note", usize::MAX),
            _ => ("note", SHOWN_OF_A_KIND),
        };
        for finding in alike.iter().take(limit) {
            writeln!(out, "{label}: {}: {}", shown(&finding.path.0), finding.cause)?;
        }
        if alike.len() > limit {
            writeln!(out, "{label}: and {} of this kind", count((alike.len() - limit) as u64, "other"))?;
        }
    }
    Ok(())
}

fn conclude(report: &CheckReport, path: &Path, repair: bool, out: &mut dyn Write) -> io::Result<()> {
    write!(out, "Checked {} and {}", count(report.links, "link"), count(report.store_files, "store file"))?;
    if report.repaired_count > 0 {
        write!(out, ", and made {}", count(report.repaired_count, "repair"))?;
    }
    let command = format!("sis check --repair {}", quoted(path));
    let is_untidy =
        report.findings.iter().any(|it| !matches!(it.kind, FindingKind::StrayFile | FindingKind::NotArrived));
    match (report.damage_count, repair) {
        (0, false) if is_untidy => writeln!(out, ": no damage. `{command}` tidies up."),
        (0, _) => writeln!(out, ": no damage{}.", if report.repaired_count > 0 { " remains" } else { "" }),
        (damage, false) => writeln!(out, ": {} of damage. Try `{command}`.", count(damage, "case")),
        (damage, true) => {
            writeln!(
                out,
                ": {} of damage left. If there is a copy, try `{command} --from ARCHIVE|DIR`.",
                count(damage, "case")
            )
        }
    }
}
