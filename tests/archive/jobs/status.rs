//! When a job is due, and what `sis status` says of it.

use super::Home;

#[test]
fn the_timer_runs_a_job_once_a_period_and_again_after_a_failure() {
    let home = Home::with_job("every = 'daily at 03:00'\n[jobs.manual]\nsources = 'src'\narchive = 'manual/'");
    let runs = |time| home.at(time, "run --due --json").json()["jobs"].as_array().unwrap().len();
    assert_eq!(["2030-01-01 04:00", "2030-01-01 23:00", "2030-01-02 02:00"].map(runs), [1, 0, 0]);
    home.ok("mv src away");
    assert_eq!(["2030-01-02 03:00", "2030-01-02 04:00"].map(runs), [1, 1]);
    home.at("2030-01-02 04:30", "status j").exits(1).says("j failed 2 times in a row");
    home.ok("mv away src");
    assert_eq!(["2030-01-02 05:00", "2030-01-02 06:00", "2030-01-09 12:00"].map(runs), [1, 0, 1]);
    assert!(!home.exists("manual"));
}

#[test]
fn status_says_the_same_as_text_as_json_and_as_metrics() {
    let home = Home::with_job("every = 'daily'\nread-data-subset = '5%'");
    home.sh("jobs status").exits(1).says("j has never run");
    home.sh("jobs status --prometheus").exits(1).says("sis_job_last_success_timestamp_seconds{name=\"j\"} 0\n");
    home.at("2030-01-01 00:00", "run").exits(0);

    let table = home.at("2030-01-02 11:30", "status").exits(0).stdout;
    let row = Vec::from_iter(table.lines().nth(1).unwrap().split("  ").map(str::trim).filter(|it| !it.is_empty()));
    assert_eq!([row[0], row[1], row[2], row[3], row[5], row[6]], ["j", "ok", "35 h ago", "6 B", "35 h ago", "daily"]);
    assert_eq!(home.at("2030-01-02 11:30", "status --quiet").exits(0).stdout, "");
    home.at("2030-01-02 11:30", "status --prometheus").exits(0).says("sis_job_ok{name=\"j\"} 1\n");

    home.at("2030-01-02 12:30", "status --quiet").exits(1).says("j is late");
    let late = home.at("2030-01-02 12:30", "status --json").exits(1).json();
    let (job, success) = (&late["jobs"][0], &late["jobs"][0]["last_success"]);
    assert_eq!(
        (&late["ok"], &job["state"], &job["last_check"]["sound"]),
        (&false.into(), &"late".into(), &true.into())
    );
    assert_eq!((&success["set"], &success["files"], &success["bytes"]), (&1.into(), &2.into(), &6.into()));
    assert!(success["time"].as_str().unwrap().starts_with("2030-01-01T00:0"));
    let metrics = home.at("2030-01-02 12:30", "status --prometheus").exits(1);
    metrics.says("sis_job_late{name=\"j\"} 1\n").says("sis_job_last_success_bytes{name=\"j\"} 6\n");

    home.at("2029-01-01 00:00", "status").exits(1).says("is the clock right?");
}

#[test]
fn a_job_with_another_archive_has_a_state_of_its_own() {
    let home = Home::with_job("");
    home.sh("jobs run; jobs status").exits(0);
    home.set_job("archive = 'other/'");
    assert_eq!(home.status()["state"], "never_run");
    home.sh("jobs run; jobs status").exits(0);
}
