//! A seeded mutation fuzzer. Each target changes sound input and then puts its checksums right, so that the parser
//! behind them is reached. The targets are in `fuzz/`.
//!
//! A target runs a fixed number of cases, or for `SIS_FUZZ_SECONDS`. `SIS_FUZZ_FROM` is the number of the first case.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

/// Where limits and sign bits are.
const EDGES: [u64; 16] = [
    0,
    1,
    127,
    251,
    255,
    512,
    4096,
    65_535,
    2 << 20,
    256 << 20,
    (1 << 31) - 1,
    (1 << 32) - 1,
    1 << 32,
    1 << 40,
    i64::MAX as u64,
    u64::MAX,
];

/// Runs the cases of one target. `case` says whether the parser took its input: a target that always or never gets
/// that far is testing too little.
pub fn run(quick: u64, mut case: impl FnMut(&mut Dice) -> bool) {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    let first = variable("SIS_FUZZ_FROM").unwrap_or(0);
    let end = variable("SIS_FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let (mut cases, mut taken) = (0, 0);
    while cases < quick || end.is_some_and(|end| Instant::now() < end) {
        let number = first + cases;
        let outcome = catch_unwind(AssertUnwindSafe(|| case(&mut Dice(number))));
        taken += u64::from(outcome.unwrap_or_else(|_| panic!("to repeat this case, set SIS_FUZZ_FROM={number}")));
        cases += 1;
    }
    println!("{cases} cases, {taken} taken");
    assert!(taken > cases / 200 && taken < cases - cases / 200, "{taken} of {cases} cases were taken");
}

/// Random choices that follow from a case's number (SplitMix64).
pub struct Dice(pub u64);

impl Dice {
    fn roll(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mix = |value: u64, shift: u32, factor: u64| (value ^ value >> shift).wrapping_mul(factor);
        mix(mix(mix(self.0, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb), 31, 1)
    }

    pub fn below(&mut self, end: usize) -> usize {
        (self.roll() % end as u64) as usize
    }

    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }

    /// A number at or beside an edge.
    pub fn edge(&mut self) -> u64 {
        self.pick(&EDGES).wrapping_add(self.below(3) as u64).wrapping_sub(1)
    }

    /// Makes one to three changes.
    pub fn mutate(&mut self, bytes: &mut Vec<u8>) {
        for _ in 0..=self.below(5) / 2 {
            self.change(bytes);
        }
    }

    /// As [`mutate`](Self::mutate), for a field or record whose length is fixed.
    pub fn mutate_in_place(&mut self, bytes: &mut [u8]) {
        let mut changed = bytes.to_vec();
        self.mutate(&mut changed);
        changed.resize(bytes.len(), 0);
        bytes.copy_from_slice(&changed);
    }

    fn change(&mut self, bytes: &mut Vec<u8>) {
        let at = self.below(bytes.len() + 1);
        let old = bytes.get(at).copied().unwrap_or(0);
        let span = (1 + self.below(16)).min(bytes.len() - at);
        let (removed, inserted) = match self.below(12) {
            0 => (1, vec![old ^ 1 << self.below(8)]),
            1 => (1, vec![old.wrapping_add(1)]),
            2 => (1, vec![old.wrapping_sub(1)]),
            3 => (1, vec![self.roll() as u8]),
            4 => (1, vec![*self.pick(b"\0\x01\x7f\x80\xff/.,:=%-\n 079")]),
            5 => {
                let width = *self.pick(&[2, 4, 8]);
                (width, self.edge().to_le_bytes()[..width].to_vec())
            }
            // A one-byte number of the record codec grows into a long one.
            6 => (1, [&[253][..], &self.edge().to_le_bytes()].concat()),
            7 => (bytes[at..].iter().take_while(|byte| byte.is_ascii_digit()).count(), self.edge().to_string().into()),
            8 => (span, Vec::new()),
            9 => (0, bytes[at..at + span].repeat(1 + self.below(3))),
            10 => {
                let from = self.below(bytes.len() - span + 1);
                (span, bytes[from..from + span].to_vec())
            }
            _ => (*self.pick(&[2, 3, bytes.len()]), self.pick(&["", "..", "/../"]).as_bytes().to_vec()),
        };
        bytes.splice(at..(at + removed).min(bytes.len()), inserted);
    }
}
