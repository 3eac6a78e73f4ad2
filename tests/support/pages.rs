//! The examples in the docs.

use std::fs;
use std::path::Path;

/// The page's fenced blocks in this language, in order.
pub(crate) fn code_blocks(page: &Path, language: &str) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let opening = format!("```{language}\n");
    let blocks = text.split(&opening).skip(1).filter_map(|rest| rest.split("```").next());
    blocks.map(String::from).collect()
}
