//! What happens on each day of the year.

use jiff::civil::{Date, date};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp, ToSpan};

use crate::common::noise;

/// Central Europe, where 02:30 is skipped in one night of the year and comes twice in another.
pub const ZONE: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

pub fn zone() -> TimeZone {
    TimeZone::posix(ZONE).unwrap()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    HookFails,
    SourceAway,
    StoreAway,
    CopyAway,
}

pub const TROUBLES: [Trouble; 4] = [Trouble::HookFails, Trouble::SourceAway, Trouble::StoreAway, Trouble::CopyAway];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clock {
    Right,
    SummerTimeChanges,
    YearsAhead,
    DaysBack,
    YearsBack,
}

/// All times are those that the machine's clock shows.
#[derive(Debug)]
pub struct Day {
    pub clock: Clock,
    /// Those of the timer's hourly calls that are played, each with what is amiss then. None if the machine is off.
    pub ticks: Vec<(Timestamp, Option<Trouble>)>,
    pub other_host_saves: Option<Timestamp>,
    pub status_is_asked: Timestamp,
}

pub fn year(seed: u64) -> Vec<Day> {
    let dice = noise(seed, 365 * 5);
    let days = date(2030, 2, 1).series(1.day()).zip(dice.as_chunks().0).enumerate();
    days.map(|(number, (date, dice))| day(number, date, *dice)).collect()
}

fn day(number: usize, date: Date, [luck, kind, early, again, look]: [u8; 5]) -> Day {
    let midnight = |date: Date| zone().to_timestamp(date.into()).unwrap();
    let hours = midnight(date + 1.day()).duration_since(midnight(date)).as_hours();
    let (clock, shown) = match number {
        100..103 => (Clock::YearsAhead, date + 7.years()),
        200..205 => (Clock::DaysBack, date - 3.days()),
        300..302 => (Clock::YearsBack, date - 20.years()),
        _ if hours != 24 => (Clock::SummerTimeChanges, date),
        _ => (Clock::Right, date),
    };
    let at = |hour: u8, minute: i64| midnight(shown) + SignedDuration::from_mins(i64::from(hour) * 60 + minute);
    // The minute varies so that, even with the clock 3 days back, no two sets have one time and none is just 10 days
    // old. The seconds that a run takes then decide nothing.
    let tick = |hour, trouble| (at(hour, 32 + 4 * (number % 6) as i64), trouble);

    let trouble = Some(TROUBLES[usize::from(kind) % TROUBLES.len()]);
    let mut ticks = match (number, clock, luck) {
        (0, ..) => vec![],
        (1, ..) => vec![tick(2, None)],
        (140..180, ..) => vec![],
        (230..242, ..) => vec![tick(2, Some(Trouble::CopyAway))],
        (330..334, ..) => vec![tick(2, Some(Trouble::StoreAway))],
        (_, Clock::SummerTimeChanges, _) => (1..5).map(|hour| tick(hour, None)).collect(),
        (_, Clock::Right, 0..25) => vec![],
        (_, Clock::Right, 25..50) => vec![tick(2, trouble)],
        (_, Clock::Right, 50..70) => vec![tick(2, trouble), tick(3, trouble), tick(4, None)],
        (_, Clock::Right, 70..80) => vec![tick(9, None)],
        _ => vec![tick(2, None)],
    };
    if let Some(&(_, trouble)) = ticks.last() {
        // Just after midnight it is still yesterday, for the job and in UTC, but not for the rules.
        if early < 50 {
            ticks.insert(0, tick(0, None));
        }
        if again < 25 {
            ticks.push(tick(11, trouble));
        }
    }
    Day {
        clock,
        ticks,
        other_host_saves: (number % 30 == 5).then(|| at(12, 0)),
        // Before or after a success of the night before last is 36 hours old.
        status_is_asked: at(14 + look % 2, 15),
    }
}
