//! Refuses a test script with a check that cannot fail, because `bash -e` would go on after the failure.
//!
//! The script is parsed, so quoted text and comments raise no alarm. A script in quotes, for another shell, is
//! therefore not looked at. The tests of this file are in `tests/project/guard.rs`, where they run only once.

use tree_sitter::{Node, Parser};

/// The arguments with which bash stops at the first failure, in pipelines and command substitutions too.
pub const STRICT: [&str; 5] = ["-e", "-o", "pipefail", "-O", "inherit_errexit"];

/// A way in which a script loses a failure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    Negation,
    AndList,
    Wait,
    StepsInCondition,
    Substitution,
}

impl Flaw {
    fn advice(self) -> &'static str {
        match self {
            Self::Negation => "bash -e goes on after a negated command; write `(! command)`",
            Self::AndList => "bash -e goes on when the left side of && fails; write `a; b`, or use `if`",
            Self::Wait => "`wait` gives the status of one job at most; write `wait $id` for each job",
            Self::StepsInCondition => "bash -e is off inside a condition, so only the last step counts; use &&",
            Self::Substitution => "this succeeds when the substituted command fails; write `x=$(command)` first",
        }
    }
}

#[track_caller]
pub fn assert_can_fail(script: &str) {
    if let Some((flaw, text)) = first_flaw(script) {
        panic!("a check that cannot fail: `{text}`\n{}\nin the script:\n{script}", flaw.advice());
    }
}

/// The first flaw of a script, and the text that has it.
pub fn first_flaw(script: &str) -> Option<(Flaw, &str)> {
    let mut parser = Parser::new();
    parser.set_language(&tree_sitter_bash::LANGUAGE.into()).unwrap();
    // The grammar lacks the operator `<>`. This one has the same length, so places in the script stay the same.
    let tree = parser.parse(script.replace("<>", ">>"), None).unwrap();
    first_flaw_below(tree.root_node(), script)
}

fn first_flaw_below<'a>(node: Node<'_>, script: &'a str) -> Option<(Flaw, &'a str)> {
    match flaw_of(node, script) {
        Some(flaw) => Some((flaw, &script[node.byte_range()])),
        None => parts(node).into_iter().find_map(|part| first_flaw_below(part, script)),
    }
}

fn flaw_of(node: Node<'_>, script: &str) -> Option<Flaw> {
    let text = &script[node.byte_range()];
    match node.kind() {
        "negated_command" if fate(whole_pipeline(node)) == Fate::Dropped => Some(Flaw::Negation),
        "list" if has_token(node, "&&") && fate(whole_pipeline(node)) == Fate::Dropped => Some(Flaw::AndList),
        "command" if is_blind_wait(node, script) => Some(Flaw::Wait),
        "subshell" | "compound_statement" | "do_group" if has_steps(node) && is_in_condition(node) => {
            Some(Flaw::StepsInCondition)
        }
        "declaration_command" if has_substitution(node) => Some(Flaw::Substitution),
        "command" | "test_command" if tests_for_no_output(text) => Some(Flaw::Substitution),
        _ => None,
    }
}

/// What becomes of the status of a statement, apart from `-e`.
#[derive(PartialEq)]
enum Fate {
    /// It decides what runs next.
    Tested,
    /// It is the status of a script, a subshell or a function, and a failure of those is not lost.
    Returned,
    Dropped,
}

fn fate(node: Node<'_>) -> Fate {
    let Some(parent) = node.parent() else { return Fate::Returned };
    let next = following(node).find(|next| !matches!(next.kind(), ";" | "comment"));
    match (parent.kind(), next.map(|next| next.kind())) {
        ("negated_command", _) | (_, Some("&&" | "||" | "then")) => Fate::Tested,
        ("while_statement", Some("do_group")) => Fate::Tested,
        ("pipeline" | "function_definition", _) | (_, Some("&")) => Fate::Returned,
        ("subshell" | "command_substitution", Some(")" | "`")) => Fate::Returned,
        ("redirected_statement" | "case_statement", _) => fate(parent),
        (_, None | Some("}" | "elif_clause" | "else_clause" | "fi" | ";;" | "esac")) => fate(parent),
        // That includes the end of a loop's body, whose status the next round replaces.
        _ => Fate::Dropped,
    }
}

/// The grammar puts the `!` of `! a | b` and the `&&` of `a && b > f | c` inside the pipeline. Bash puts them outside.
fn whole_pipeline(node: Node<'_>) -> Node<'_> {
    match node.parent() {
        Some(parent) if matches!(parent.kind(), "pipeline" | "redirected_statement") => whole_pipeline(parent),
        _ => node,
    }
}

fn is_in_condition(node: Node<'_>) -> bool {
    std::iter::successors(Some(node), Node::parent).any(|outer| fate(outer) == Fate::Tested)
}

fn has_steps(node: Node<'_>) -> bool {
    // The grammar counts the arithmetic `((a, b))` among the groups.
    parts(node).len() > 1 && !has_token(node, "((")
}

fn is_blind_wait(command: Node<'_>, script: &str) -> bool {
    let words: Vec<&str> = parts(command).iter().map(|word| &script[word.byte_range()]).collect();
    match words[..] {
        ["wait", "-n", ..] => false,
        ["wait", id] => id.contains(['@', '*', '(', '`']),
        ["wait", ..] => true,
        _ => false,
    }
}

fn tests_for_no_output(command: &str) -> bool {
    let words: Vec<&str> = command.split_whitespace().map(|word| word.trim_start_matches('"')).collect();
    matches!(words[..], ["test" | "[" | "[[", "-z", operand, ..] if operand.starts_with("$("))
}

fn has_substitution(node: Node<'_>) -> bool {
    node.kind() == "command_substitution" || parts(node).into_iter().any(has_substitution)
}

fn has_token(node: Node<'_>, token: &str) -> bool {
    node.children(&mut node.walk()).any(|child| child.kind() == token)
}

/// The children of a node, without punctuation and comments.
fn parts(node: Node<'_>) -> Vec<Node<'_>> {
    node.named_children(&mut node.walk()).filter(|child| child.kind() != "comment").collect()
}

fn following(node: Node<'_>) -> impl Iterator<Item = Node<'_>> {
    std::iter::successors(node.next_sibling(), Node::next_sibling)
}
