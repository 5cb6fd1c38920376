//! A seeded mutation fuzzer for our parsers.
