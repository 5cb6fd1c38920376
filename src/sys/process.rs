//! Process and thread state that the filter needs.
