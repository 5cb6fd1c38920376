//! The times that `--at` takes. Each means the last moment of what it names: a date is all of that day, and `14:00` all
//! of that minute. So a time as `sis list` shows it, cut short anywhere, still takes in its set.

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

use crate::text::parse_age;
use crate::tree::Time;

const FORMS: &str = "write 2026-12-01, '2026-12-01 14:00', yesterday, or an age such as 36h or 3d";

pub fn parse(text: &str) -> Result<Time, String> {
    let moment = last_moment(text.trim(), Timestamp::now(), &TimeZone::system())?;
    Time::from_nanos(moment.as_nanosecond()).ok_or_else(|| FORMS.into())
}

fn last_moment(text: &str, now: Timestamp, zone: &TimeZone) -> Result<Timestamp, String> {
    let today = zone.to_datetime(now).date();
    let is_numeric = |others: &str| text.chars().all(|c| c.is_ascii_digit() || others.contains(c));
    let starts_with_year = text.split_once('-').is_some_and(|(year, _)| year.len() == 4 && year.parse::<u16>().is_ok());
    let words = text.to_ascii_lowercase();
    for (name, day) in [("today", today), ("yesterday", today.yesterday().map_err(invalid)?)] {
        if let Some(time_of_day) = words.strip_prefix(name).filter(|rest| rest.is_empty() || rest.starts_with(' ')) {
            return last_moment(&format!("{day}{time_of_day}"), now, zone);
        }
    }
    match words.as_str() {
        "now" => Ok(now),
        _ if starts_with_year && is_numeric("-") => end_of_day(text.parse().map_err(invalid)?, zone),
        _ if starts_with_year => with_time_of_day(text, zone),
        _ if is_numeric(":") && text.contains(':') => {
            Err(format!("it could be a time of day or an age; write '{today} {text}', or an age such as 36h"))
        }
        _ if is_numeric("/.-: ") && text.contains(['/', '.', '-']) => {
            Err("the order of day, month and year could be read in two ways; write it as 2026-12-31".into())
        }
        _ if is_numeric("") || text.contains(':') => Err(FORMS.into()),
        words => {
            let age = parse_age(words.strip_suffix(" ago").unwrap_or(words));
            now.checked_sub(age.map_err(|why| if why.contains("months") { why } else { FORMS })?).map_err(invalid)
        }
    }
}

fn end_of_day(day: Date, zone: &TimeZone) -> Result<Timestamp, String> {
    let midnight = day.tomorrow().and_then(|next| zone.to_timestamp(next.at(0, 0, 0, 0)));
    midnight.and_then(|it| it.checked_sub(SignedDuration::from_nanos(1))).map_err(invalid)
}

/// In the local zone, unless it has an offset.
fn with_time_of_day(text: &str, zone: &TimeZone) -> Result<Timestamp, String> {
    let start = match text.parse::<Timestamp>() {
        Ok(exact) => exact,
        Err(_) => {
            let local = zone.to_ambiguous_timestamp(text.parse::<DateTime>().map_err(invalid)?);
            if let AmbiguousOffset::Fold { before, after } = local.offset() {
                return Err(format!(
                    "the clocks went back, so that time came twice; write '{text}{before}' or '{text}{after}'"
                ));
            }
            local.compatible().map_err(invalid)?
        }
    };
    let clock = text.split_once([' ', 'T', 't']).map_or("", |(_, rest)| rest);
    let digits = clock.chars().take_while(|c| c.is_ascii_digit() || ":.,".contains(*c)).filter(char::is_ascii_digit);
    let nanos = match digits.count() {
        2 => 3_600_000_000_000,
        4 => 60_000_000_000,
        6 => 1_000_000_000,
        _ => 1,
    };
    start.checked_add(SignedDuration::from_nanos(nanos - 1)).map_err(invalid)
}

fn invalid(_: jiff::Error) -> String {
    format!("there is no such date or time; {FORMS}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Result<String, String> {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        last_moment(text, "2026-12-10T23:30:00Z".parse().unwrap(), &zone).map(|moment| moment.to_string())
    }

    #[test]
    fn a_time_takes_in_all_of_its_last_unit_in_the_local_zone() {
        for (text, moment) in [
            ("2026-12-01", "2026-12-01T22:59:59.999999999Z"),
            ("2026-07-01 14:00", "2026-07-01T12:00:59.999999999Z"),
            ("2026-12-01T14:00:07", "2026-12-01T13:00:07.999999999Z"),
            ("2026-12-01T14:00:07.25Z", "2026-12-01T14:00:07.25Z"),
            ("2026-10-25 02:30+02", "2026-10-25T00:30:59.999999999Z"),
            ("Yesterday", "2026-12-10T22:59:59.999999999Z"),
            ("yesterday 14:00", "2026-12-10T13:00:59.999999999Z"),
            ("today", "2026-12-11T22:59:59.999999999Z"),
            ("36h", "2026-12-09T11:30:00Z"),
            ("2 hours ago", "2026-12-10T21:30:00Z"),
        ] {
            assert_eq!(at(text).as_deref(), Ok(moment), "{text}");
        }
    }

    #[test]
    fn what_could_be_read_in_two_ways_is_refused_with_the_reason() {
        for (text, reason) in [
            ("01/02/2026", "two ways"),
            ("1.2.2026 14:00", "two ways"),
            ("26-12-01", "two ways"),
            ("12/01", "two ways"),
            ("14:00:00", "time of day or an age"),
            ("3m", "months or minutes"),
            ("2026-10-25 02:30", "'2026-10-25 02:30+02' or '2026-10-25 02:30+01'"),
            ("2026-02-30", "no such date"),
            ("2026-12", "no such date"),
            ("3", "write 2026"),
            ("", "write 2026"),
            ("-3d", "write 2026"),
        ] {
            assert!(at(text).is_err_and(|why| why.contains(reason)), "{text}: {:?}", at(text));
        }
    }
}
