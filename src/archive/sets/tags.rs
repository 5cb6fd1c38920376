//! The tags of a set. A comma joins several wherever they are typed, so no tag has one.

use std::collections::BTreeSet;

use crate::error::{Error, Result};
use crate::text::quoted;

const MAX_TAGS: usize = 64;
const MAX_TAG_BYTES: usize = 255;

/// The tags in these lists, as a set stores them: sorted, and each once.
pub fn parse(lists: &[String]) -> Result<Vec<String>> {
    if let Some(list) = lists.iter().find(|list| !split(list).all(is_tag)) {
        return Err(Error::Usage(format!(
            "{} is not a tag, nor a list of tags with commas between them: each must have 1 to {MAX_TAG_BYTES} bytes, \
             and no control character",
            quoted(list)
        )));
    }
    let tags = BTreeSet::from_iter(lists.iter().flat_map(|list| split(list)));
    if tags.len() > MAX_TAGS {
        return Err(Error::Usage(format!("{} tags are too many: the limit is {MAX_TAGS}", tags.len())));
    }
    Ok(tags.into_iter().map(String::from).collect())
}

/// Whether [`parse`] could have returned these.
pub fn are_valid(tags: &[String]) -> bool {
    tags.len() <= MAX_TAGS && parse(tags).is_ok_and(|parsed| parsed == tags)
}

/// Whether `tags` has every tag of a list such as `a,b`.
pub fn has_all(tags: &[String], list: &str) -> bool {
    split(list).all(|wanted| tags.iter().any(|tag| tag == wanted))
}

fn split(list: &str) -> impl Iterator<Item = &str> {
    list.split(',').map(|tag| tag.trim_matches(' '))
}

fn is_tag(tag: &str) -> bool {
    (1..=MAX_TAG_BYTES).contains(&tag.len()) && !tag.chars().any(char::is_control)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strings(texts: &[&str]) -> Vec<String> {
        texts.iter().map(|&text| text.into()).collect()
    }

    #[test]
    fn lists_are_split_trimmed_sorted_and_deduplicated() {
        assert_eq!(parse(&strings(&["b, a", "é x", "b"])).unwrap(), ["a", "b", "é x"]);
    }

    #[test]
    fn only_what_parse_returns_is_valid_in_a_record() {
        let numbered = |count| Vec::from_iter((0..count).map(|number| format!("{number:02}")));
        for tags in [Vec::new(), numbered(MAX_TAGS), vec!["x".repeat(MAX_TAG_BYTES)]] {
            assert!(are_valid(&tags), "{tags:?}");
        }
        let malformed = [&["b", "a"][..], &["a", "a"], &["a,b"], &[""], &[" a"], &["a\n"]].map(strings);
        for tags in malformed.into_iter().chain([numbered(MAX_TAGS + 1), vec!["x".repeat(MAX_TAG_BYTES + 1)]]) {
            assert!(!are_valid(&tags), "{tags:?}");
        }
    }
}
