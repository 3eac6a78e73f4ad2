//! Makes a module of each Rust block in the docs. A block of tests joins the block before it.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const PAGES: [(&str, &str); 4] = [
    ("readme", "../../../README.md"),
    ("tutorial", "../../../docs/writing-filters.md"),
    ("recipes", "../../../docs/filter-recipes.md"),
    ("migrating", "../../../docs/migrating-from-spring.md"),
];

fn main() -> Result<(), Box<dyn Error>> {
    let mut source = String::new();
    for (name, page) in PAGES {
        println!("cargo::rerun-if-changed={page}");
        for (line, code) in blocks(&fs::read_to_string(page)?.replace("\r\n", "\n"))? {
            writeln!(source, "mod {name}_line_{line} {{\n{code}}}")?;
        }
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("blocks.rs"), source)?)
}

/// Each with the line that it starts on.
fn blocks(text: &str) -> Result<Vec<(usize, String)>, &'static str> {
    let mut blocks: Vec<(usize, String)> = Vec::new();
    for (start, fence) in text.match_indices("```rust\n") {
        let (block, _) =
            text[start + fence.len()..].split_once("```").ok_or("a block has no end")?;
        match blocks.last_mut() {
            Some((_, code)) if block.starts_with("#[cfg(test)]") => code.push_str(block),
            _ => blocks.push((text[..start].lines().count() + 1, block.to_owned())),
        }
    }
    if blocks.is_empty() { Err("a page has no Rust blocks") } else { Ok(blocks) }
}
