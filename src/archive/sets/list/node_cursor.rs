//! Going through a format 2 file list in tree order. A node is read when its first entry is wanted, and not before.

use std::collections::VecDeque;
use std::ffi::OsStr;

use super::entry::{Budget, Fault};
use super::node::{Item, Listed, Node, NodeRef};
use crate::archive::blobs::Blobs;
use crate::archive::format::BlobRecord;

/// What is still to come of a node.
enum Rest {
    Items(VecDeque<Item>),
    Parts(VecDeque<NodeRef>),
}

struct Frame {
    rest: Rest,
    /// Of the children that the node lists.
    depth: usize,
    cost: u64,
}

pub struct NodeCursor<'a> {
    blobs: &'a Blobs<'a>,
    /// The nodes from the top down to the one that the next entry comes from.
    frames: Vec<Frame>,
    budget: Budget,
    /// The blobs that have been read since the owner last took them.
    pub used: Vec<BlobRecord>,
    /// The first since the owner last took it, unless a later one is more than damage.
    pub fault: Option<Fault>,
}

impl<'a> NodeCursor<'a> {
    pub fn new(blobs: &'a Blobs<'a>, top: NodeRef) -> Self {
        let frames = vec![Frame { rest: Rest::Parts([top].into()), depth: 0, cost: 0 }];
        Self { blobs, frames, budget: Budget::of_this_machine(), used: Vec::new(), fault: None }
    }

    /// Nodes that are not `wanted` are passed over, with all below them. It ends early at a fault that is no damage.
    pub fn next(&mut self, mut wanted: impl FnMut(&NodeRef) -> bool) -> Option<Listed> {
        while !self.has_failed() {
            match &mut self.frames.last_mut()?.rest {
                Rest::Items(items) => match items.pop_front() {
                    Some(Item { listed, below }) => {
                        if let Some(node) = below {
                            self.frames.push(Frame { depth: node.depth, rest: Rest::Parts([*node].into()), cost: 0 });
                        }
                        return Some(listed);
                    }
                    None => self.close(),
                },
                Rest::Parts(parts) => match parts.pop_front() {
                    Some(node) if wanted(&node) => self.open(&node),
                    Some(_) => {}
                    None => self.close(),
                },
            }
        }
        None
    }

    pub fn leave(&mut self, depth: usize) {
        while self.frames.last().is_some_and(|frame| frame.depth > depth) {
            self.close();
        }
        if let Some(Frame { rest: Rest::Items(items), .. }) = self.frames.last_mut() {
            while items.front().is_some_and(|item| item.listed.depth > depth) {
                items.pop_front();
            }
        }
    }

    pub fn skip_to(&mut self, depth: usize, name: &OsStr) {
        let children = depth + 1;
        self.leave(children);
        let is_before = |Item { listed, .. }: &Item| {
            listed.depth > children || listed.depth == children && *listed.entry.name < *name
        };
        while !self.has_failed()
            && let Some(frame) = self.frames.last_mut()
        {
            match &mut frame.rest {
                Rest::Items(items) => {
                    while items.front().is_some_and(is_before) {
                        items.pop_front();
                    }
                    if !items.is_empty() || frame.depth < children {
                        return;
                    }
                    self.close();
                }
                Rest::Parts(_) if frame.depth < children => return,
                Rest::Parts(parts) => match parts.pop_front() {
                    None => self.close(),
                    Some(node) if node.bound.as_deref().is_some_and(|bound| bound <= name) => {}
                    Some(node) if node.first.as_deref().is_some_and(|first| first >= name) => {
                        return parts.push_front(node);
                    }
                    Some(node) => self.open(&node),
                },
            }
        }
    }

    fn has_failed(&self) -> bool {
        matches!(self.fault, Some(Fault::Failed(_) | Fault::TooLarge))
    }

    fn open(&mut self, node: &NodeRef) {
        let before = self.budget.0;
        let (read, fault) = node.read(self.blobs, &mut self.budget, &mut self.used);
        if self.fault.is_none() || matches!(fault, Some(Fault::Failed(_) | Fault::TooLarge)) {
            self.fault = fault;
        }
        let rest = match read {
            Node::Leaf(items) => Rest::Items(items.into()),
            Node::Branch(parts) => Rest::Parts(parts.into()),
        };
        self.frames.push(Frame { rest, depth: node.depth, cost: before - self.budget.0 });
    }

    fn close(&mut self) {
        self.budget.0 += self.frames.pop().map_or(0, |frame| frame.cost);
    }
}
