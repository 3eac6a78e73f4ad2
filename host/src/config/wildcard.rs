//! Patterns over the parts of a name: `?` is a character, `*` any run of them, and a part that is
//! `**` any number of parts.

pub(crate) fn matches_parts(pattern: &[&str], parts: &[&str]) -> bool {
    matches(pattern, parts, |it| *it == "**", |pattern, part| matches_part(pattern, part))
}

pub(super) fn matches_part(pattern: &str, part: &str) -> bool {
    let [pattern, part] = [pattern, part].map(|text| text.chars().collect::<Vec<_>>());
    matches(&pattern, &part, |it| *it == '*', |wanted, found| *wanted == '?' || wanted == found)
}

/// It backtracks only to the last wildcard, so the work is at most the product of the lengths.
fn matches<T>(
    pattern: &[T],
    items: &[T],
    is_run: impl Fn(&T) -> bool,
    fits: impl Fn(&T, &T) -> bool,
) -> bool {
    let (mut step, mut at, mut last_run) = (0, 0, None);
    while let Some(item) = items.get(at) {
        match (pattern.get(step), last_run) {
            (Some(wanted), _) if is_run(wanted) => {
                step += 1;
                last_run = Some((step, at));
            }
            (Some(wanted), _) if fits(wanted, item) => (step, at) = (step + 1, at + 1),
            (_, Some((after_run, run_end))) => {
                (step, at) = (after_run, run_end + 1);
                last_run = Some((step, at));
            }
            (_, None) => return false,
        }
    }
    pattern[step..].iter().all(is_run)
}
