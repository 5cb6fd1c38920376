//! `SIS_LOG`: the library's `tracing` events on stderr, for finding out what a command does and where its time goes.

use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::SubscriberExt;

use crate::monitor::Monitor;
use crate::text::quoted;

/// A bad value costs only a warning, as the command can do its work without a log.
pub fn install(monitor: &dyn Monitor) {
    let Some(value) = std::env::var_os("SIS_LOG").filter(|value| !value.is_empty()) else { return };
    let Some(targets) = value.to_str().and_then(parse) else {
        return monitor.warn(&format!(
            "SIS_LOG={} is ignored: give a level (error, warn, info, debug or trace), or a list such as \
             info,sis::archive=trace",
            quoted(&value)
        ));
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
    // This fails only in a program that has installed a subscriber of its own.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(targets));
}

/// `Targets` takes any bare word for the name of a module, so a misspelt level would log nothing and say nothing.
fn parse(value: &str) -> Option<Targets> {
    let is_meant = |part: &str| {
        part.contains('=') || part.split("::").next() == Some("sis") || part.parse::<LevelFilter>().is_ok()
    };
    value.parse().ok().filter(|_| value.split(',').all(is_meant))
}
