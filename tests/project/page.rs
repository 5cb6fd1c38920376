//! A Markdown page read as a scenario. docs/development.md has the rules.

#[derive(Debug, PartialEq)]
pub enum Step {
    Run { command: String, exit: i32, output: Vec<String> },
    Write { file: String, text: String },
    Disk { kind: String, name: String },
    NeedsRoot,
    NeedsS3,
    NeedsSshd,
    NeedsPostgres,
    Login { user: String, host: String },
}

#[derive(Default)]
pub struct Page {
    pub steps: Vec<Step>,
    /// The text of the blocks that are shown but cannot be run here.
    pub not_run: String,
    /// The job files that are shown but not written.
    pub job_files: Vec<String>,
}

impl Page {
    pub fn parse(text: &str) -> Self {
        let mut page = Self::default();
        let mut lines = text.lines().map(str::trim_start);
        while let Some(line) = lines.next() {
            if let Some(language) = line.strip_prefix("```") {
                let block = lines.by_ref().take_while(|line| *line != "```").collect::<Vec<_>>().join("\n");
                let (script, text) = (block.replace("\\\n", " ") + "\n", block + "\n");
                match language.split_once(' ').unwrap_or((language, "")) {
                    ("console", _) => script.lines().for_each(|line| page.add_console_line(line)),
                    ("sh", _) => page.not_run += &script,
                    ("toml", "") if text.contains("[jobs.") => page.job_files.push(text),
                    (_, file) if !file.is_empty() => page.steps.push(Step::Write { file: file.to_owned(), text }),
                    _ => {}
                }
            } else if let Some(note) = line.strip_prefix("<!-- ").and_then(|line| line.strip_suffix(" -->")) {
                page.steps.extend(note.split_once(": ").map(hidden_step));
            }
        }
        page
    }

    pub fn has_machines(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Login { .. }))
    }

    fn add_console_line(&mut self, line: &str) {
        match (line.strip_prefix("$ "), self.steps.last_mut()) {
            (Some(command), _) => self.steps.push(run(command)),
            (None, Some(Step::Run { output, .. })) => output.push(line.to_owned()),
            _ => panic!("output without a command: {line}"),
        }
    }
}

fn run(command: &str) -> Step {
    let exit = command.rsplit_once("# exits ").map_or(0, |(_, code)| code.parse().unwrap());
    Step::Run { command: command.to_owned(), exit, output: Vec::new() }
}

fn hidden_step((key, value): (&str, &str)) -> Step {
    match (key, value, value.split_once([' ', '@'])) {
        ("run", ..) => run(value),
        ("disk", _, Some((kind, name))) => Step::Disk { kind: kind.to_owned(), name: name.to_owned() },
        ("needs", "root", _) => Step::NeedsRoot,
        ("needs", "s3", _) => Step::NeedsS3,
        ("needs", "sshd", _) => Step::NeedsSshd,
        ("needs", "postgres", _) => Step::NeedsPostgres,
        ("login", _, Some((user, host))) => Step::Login { user: user.to_owned(), host: host.to_owned() },
        _ => panic!("unknown step {key}: {value}"),
    }
}

/// The first of the `shown` lines that `output` lacks, or has out of order.
pub fn first_missing<'a>(shown: &'a [String], output: &str) -> Option<&'a String> {
    let mut printed = output.lines().map(blurred);
    let mut shown = shown.iter().filter(|line| !matches!(line.trim(), "" | "..."));
    shown.find(|line| !printed.any(|printed| fits(&blurred(line), &printed)))
}

/// A line with even spacing, and `#` for each number with its unit.
fn blurred(line: &str) -> String {
    let mut out = String::new();
    for word in line.split_whitespace() {
        let letters = word.trim_end_matches(|c: char| c.is_ascii_punctuation());
        if out.ends_with('#') && ["B", "kB", "MB", "GB", "TB", "ms", "s"].contains(&letters) {
            out += &word[letters.len()..];
            continue;
        }
        out.push(' ');
        for c in word.chars() {
            if !c.is_ascii_digit() {
                out.push(c);
            } else if out.ends_with("#.") || out.ends_with("#,") {
                out.pop();
            } else if !out.ends_with('#') {
                out.push('#');
            }
        }
    }
    out.trim_start().to_owned()
}

fn fits(pattern: &str, line: &str) -> bool {
    let Some((head, tail)) = pattern.split_once("...") else { return pattern == line };
    line.strip_prefix(head)
        .is_some_and(|rest| (0..=rest.len()).filter_map(|at| rest.get(at..)).any(|end| fits(tail, end)))
}

#[test]
fn shown_output_may_differ_in_numbers_but_not_in_words_or_order() {
    let output = "read 1,200 files,  3.5 MB, in 2 s\nwrote /tmp/x/a.sis\n";
    let missing =
        |shown: &[&str]| first_missing(&shown.iter().map(|&line| line.into()).collect::<Vec<_>>(), output).cloned();
    assert_eq!(missing(&["read 8 files, 212 kB, in 0.1 s", "wrote .../a.sis"]), None);
    assert_eq!(missing(&["read 8 links, 212 kB, in 0.1 s"]).unwrap(), "read 8 links, 212 kB, in 0.1 s");
    assert_eq!(missing(&["wrote ...", "read ..."]).unwrap(), "read ...");
}
