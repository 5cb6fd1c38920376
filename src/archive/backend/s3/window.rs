//! The part of a reply's body that is kept. A server may answer a ranged read with the whole object. That becomes the
//! reply that was asked for, and no more than the range is ever held.

use std::ops::Range;

use object_store::client::HttpResponse;
use reqwest::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, HeaderMap, RANGE, TRANSFER_ENCODING};
use reqwest::{Response, StatusCode, Version};

/// The most bytes of a reply that is no object. A page of a listing has a few MB at most.
const LONGEST_MESSAGE: u64 = 32 << 20;
/// The most memory that is set aside on the server's word.
const LARGEST_RESERVE: u64 = 64 << 20;

enum Body {
    /// A listing or an error.
    Message,
    /// The range that was asked for.
    Part,
    /// The whole object, in place of that range.
    Whole,
}

pub struct Window {
    body: Body,
    wanted: Range<u64>,
    /// The bytes of the body so far.
    seen: u64,
    length: Option<u64>,
    kept: Vec<u8>,
}

impl Window {
    pub fn asked_range(request: &HeaderMap) -> Option<Range<u64>> {
        let (first, last) = request.get(RANGE)?.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
        Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
    }

    pub fn new(asked: Option<Range<u64>>, reply: &Response) -> Result<Self, &'static str> {
        let (body, wanted) = match asked.filter(|_| reply.status().is_success()) {
            None => (Body::Message, 0..LONGEST_MESSAGE),
            Some(asked) if reply.headers().contains_key(CONTENT_RANGE) => (Body::Part, 0..asked.end - asked.start),
            Some(asked) if is_whole_object(reply) => (Body::Whole, asked),
            Some(_) => {
                return Err("the answer to a read is not that of an S3 server; check AWS_ENDPOINT_URL, and any proxy \
                            on the way");
            }
        };
        let length = reply.content_length();
        let expected = length.unwrap_or(0).min(wanted.end).saturating_sub(wanted.start);
        Ok(Self { body, wanted, seen: 0, length, kept: Vec::with_capacity(expected.min(LARGEST_RESERVE) as usize) })
    }

    /// The rest of a whole object is left unread, at the price of its connection.
    pub fn wants_more(&self) -> bool {
        !matches!(self.body, Body::Whole) || self.seen < self.wanted.end || self.length == Some(self.seen)
    }

    pub fn take(&mut self, part: &[u8]) -> Result<(), &'static str> {
        let within = |offset: u64| offset.saturating_sub(self.seen).min(part.len() as u64) as usize;
        self.kept.extend_from_slice(&part[within(self.wanted.start)..within(self.wanted.end)]);
        self.seen += part.len() as u64;
        match self.body {
            Body::Message | Body::Part if self.seen > self.wanted.end => Err("a reply is longer than it can be"),
            _ => Ok(()),
        }
    }

    pub fn into_response(self, reply: &Response) -> HttpResponse {
        let mut headers = reply.headers().clone();
        headers.insert(CONTENT_LENGTH, self.kept.len().into());
        let status = match self.body {
            Body::Message => reply.status(),
            Body::Part => StatusCode::PARTIAL_CONTENT,
            Body::Whole if self.kept.is_empty() => StatusCode::RANGE_NOT_SATISFIABLE,
            Body::Whole => {
                let last = self.wanted.start + self.kept.len() as u64 - 1;
                let range = format!("bytes {}-{last}/{}", self.wanted.start, self.seen);
                headers.extend(range.parse().ok().map(|range| (CONTENT_RANGE, range)));
                StatusCode::PARTIAL_CONTENT
            }
        };
        let mut response = HttpResponse::new(self.kept.into());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        response
    }
}

/// A proxy's page, or a body whose end looks like a dropped connection, would pass for a damaged object.
fn is_whole_object(reply: &Response) -> bool {
    let headers = reply.headers();
    let is_page = headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"));
    let shows_its_end = headers.contains_key(CONTENT_LENGTH)
        || headers.contains_key(TRANSFER_ENCODING)
        || reply.version() >= Version::HTTP_2;
    reply.status() == StatusCode::OK && headers.contains_key(ETAG) && !is_page && shows_its_end
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window(body: Body, wanted: Range<u64>) -> Window {
        Window { body, wanted, seen: 0, length: None, kept: Vec::new() }
    }

    #[test]
    fn any_range_is_cut_from_a_whole_object_however_that_arrives() {
        for (length, step) in [(0, 1), (1, 1), (10, 1), (10, 3), (10, 10)] {
            let object: Vec<u8> = (0..length).collect();
            for (start, end) in (0..13).flat_map(|start| (start + 1..14).map(move |end| (start, end))) {
                let mut window = window(Body::Whole, start..end);
                for part in object.chunks(step) {
                    if window.wants_more() {
                        window.take(part).unwrap();
                    }
                }
                assert_eq!(window.kept, (start as u8..length.min(end as u8)).collect::<Vec<_>>());
                assert!(window.seen < end + step as u64);
            }
        }
    }

    #[test]
    fn a_part_that_goes_on_past_its_range_is_refused() {
        let mut window = window(Body::Part, 0..4);
        assert!(window.take(b"1234").is_ok() && window.take(b"5").is_err());
    }
}
