//! Makes a module of each Rust block in the tutorial. A block of tests joins the block before it.

use std::error::Error;
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

const TUTORIAL: &str = "../../../docs/writing-filters.md";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={TUTORIAL}");
    let text = fs::read_to_string(TUTORIAL)?.replace("\r\n", "\n");
    let mut modules: Vec<(usize, String)> = Vec::new();
    for (start, fence) in text.match_indices("```rust\n") {
        let (block, _) =
            text[start + fence.len()..].split_once("```").ok_or("a block has no end")?;
        match modules.last_mut() {
            Some((_, code)) if block.starts_with("#[cfg(test)]") => code.push_str(block),
            _ => modules.push((text[..start].lines().count() + 1, block.to_owned())),
        }
    }
    if modules.is_empty() {
        return Err("the tutorial has no Rust blocks".into());
    }
    let mut source = String::new();
    for (line, code) in modules {
        writeln!(source, "mod line_{line} {{\n{code}}}")?;
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("blocks.rs"), source)?)
}
