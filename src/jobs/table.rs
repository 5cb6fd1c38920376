//! A table of the job file, from which each key is taken once. What is left over is misspelt. Errors name their line.
//!
//! Every value is read as the text that its flag would take, and one value stands for a list of one.

use std::borrow::Cow;
use std::fmt::Display;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Error, Result};
use crate::text::shown;

/// The job file's name and text.
#[derive(Clone, Copy)]
pub struct Document<'a> {
    pub path: &'a Path,
    pub text: &'a str,
}

impl<'a> Document<'a> {
    pub fn parse(self) -> Result<Table<'a>> {
        let parsed = DeTable::parse(self.text).map_err(|error| {
            let at = error.span().map_or(0, |span| span.start);
            let line = self.text.lines().nth(self.line_of(at) - 1).unwrap_or_default();
            let hint = match line.chars().find(|c| "“”„‘’\u{a0}\u{200b}\u{feff}".contains(*c)) {
                Some(c) => format!("; the line has U+{:04X}, where a plain quote or space may be meant", c as u32),
                None => String::new(),
            };
            self.error(at, format!("not valid TOML: {}{hint}", shown(error.message()).replace(r"\\", r"\")))
        })?;
        Ok(Table::new(self, 0, parsed.into_inner()))
    }

    fn line_of(self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }

    pub fn error(self, offset: usize, problem: impl Display) -> Error {
        Error::Usage(format!("{}, line {}: {problem}", shown(self.path), self.line_of(offset)))
    }
}

struct Item<'a> {
    key: Cow<'a, str>,
    /// Where the key stands.
    at: usize,
    value: Spanned<DeValue<'a>>,
}

pub struct Table<'a> {
    document: Document<'a>,
    at: usize,
    /// In the order of the file.
    items: Vec<Item<'a>>,
    /// The keys that were asked for.
    known: Vec<String>,
}

impl<'a> Table<'a> {
    fn new(document: Document<'a>, at: usize, table: DeTable<'a>) -> Self {
        let item =
            |(key, value): (Spanned<Cow<'a, str>>, _)| Item { at: key.span().start, key: key.into_inner(), value };
        let mut items = Vec::from_iter(table.into_iter().map(item));
        items.sort_by_key(|item| item.at);
        Self { document, at, items, known: Vec::new() }
    }

    /// An error at the line where the table begins.
    pub fn error(&self, problem: impl Display) -> Error {
        self.document.error(self.at, problem)
    }

    fn take(&mut self, key: &str) -> Option<Item<'a>> {
        self.known.push(key.to_owned());
        self.items.iter().position(|item| item.key == key).map(|at| self.items.remove(at))
    }

    fn parse<T, E: Display>(
        &self,
        key: &str,
        value: &Spanned<DeValue>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<T> {
        let error = |problem: String| self.document.error(value.span().start, problem);
        let text = match value.get_ref() {
            DeValue::String(text) => text,
            DeValue::Integer(number) if number.radix() == 10 => number.as_str(),
            DeValue::Array(_) => return Err(error(format!("`{key}` takes one value, and this is a list"))),
            DeValue::Table(_) => return Err(error(format!("`{key}` cannot be a table"))),
            _ => self.document.text.get(value.span()).unwrap_or_default(),
        };
        if text.contains('\0') {
            return Err(error(format!("`{key}` cannot have a zero byte in it")));
        }
        parse(text).map_err(|why| error(format!("`{key}` cannot be \"{}\": {why}", shown(text))))
    }

    pub fn one<T, E: Display>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Option<T>> {
        self.take(key).map(|item| self.parse(key, &item.value, parse)).transpose()
    }

    pub fn list<T, E: Display>(&mut self, key: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Vec<T>> {
        let Some(Item { value, .. }) = self.take(key) else { return Ok(Vec::new()) };
        match value.get_ref() {
            DeValue::Array(values) => values.iter().map(|value| self.parse(key, value, &parse)).collect(),
            _ => Ok(vec![self.parse(key, &value, parse)?]),
        }
    }

    /// False unless it is given.
    pub fn flag(&mut self, key: &str) -> Result<bool> {
        Ok(self.one(key, |text| text.parse().map_err(|_| "it must be true or false"))?.unwrap_or(false))
    }

    fn table_of(&self, item: Item<'a>) -> Result<Self> {
        match item.value.into_inner() {
            DeValue::Table(table) => Ok(Self::new(self.document, item.at, table)),
            _ => Err(self.document.error(item.at, format!("`{}` must be a table of keys", shown(&*item.key)))),
        }
    }

    /// The table `name`, which is empty if it is not given. A key `name-x` of this one is its key `x`, as flags have it.
    pub fn section(&mut self, name: &str) -> Result<Self> {
        let empty = Self::new(self.document, self.at, DeTable::new());
        let mut section = self.take(name).map_or(Ok(empty), |item| self.table_of(item))?;
        let prefix = format!("{name}-");
        for item in self.items.extract_if(.., |item| item.key.starts_with(&prefix)) {
            let key = item.key[prefix.len()..].to_owned();
            if section.items.iter().any(|other| other.key == key) {
                return Err(self.document.error(item.at, format!("`{}` is given twice", shown(&*item.key))));
            }
            section.items.push(Item { key: key.into(), ..item });
        }
        Ok(section)
    }

    /// Each key with its table, where the keys are names that the user chose.
    pub fn tables(mut self) -> Result<Vec<(String, Self)>> {
        let items = std::mem::take(&mut self.items);
        items.into_iter().map(|item| Ok((item.key.to_string(), self.table_of(item)?))).collect()
    }

    /// Fails at the first key that was not asked for. `advice` is for one that resembles no right key.
    pub fn finish(&self, advice: &str) -> Result<()> {
        let Some(Item { key, at, .. }) = self.items.first() else { return Ok(()) };
        let hint = match nearest(key, self.known.iter().map(String::as_str)) {
            Some((near, true)) => format!("did you mean `{near}`?"),
            Some((near, false)) => format!("the nearest is `{near}`. {advice}"),
            None => advice.to_owned(),
        };
        Err(self.document.error(*at, format!("unknown key `{}`; {hint}", shown(&**key))))
    }
}

/// The right word that is most like `wrong`, and whether it is like enough to be what was meant.
pub fn nearest<'w>(wrong: &str, right: impl Iterator<Item = &'w str>) -> Option<(&'w str, bool)> {
    let wrong: String = wrong.to_lowercase().replace('_', "-").chars().take(100).collect();
    let likeness = |word| strsim::normalized_damerau_levenshtein(&wrong, word) + strsim::jaro_winkler(&wrong, word);
    let best = right.map(|word| (word, likeness(word))).max_by(|a, b| a.1.total_cmp(&b.1));
    best.map(|(word, likeness)| (word, likeness > 1.3))
}
