//! The text in which briefings go and log lines come. The WIT's `briefing` has the format.

#[derive(Clone, Copy)]
pub(super) struct Entry<'a> {
    pub(super) topic: u8,
    pub(super) flags: u8,
    pub(super) name: &'a str,
    pub(super) value: &'a str,
}

impl Entry<'_> {
    /// The name and the value must be shorter than 16 KiB.
    pub(super) fn push_to(self, text: &mut String) {
        text.reserve(6 + self.name.len() + self.value.len());
        text.push(char::from(self.topic & 0x7f));
        text.push(char::from(self.flags & 0x7f));
        push_length(text, self.name);
        push_length(text, self.value);
        text.push_str(self.name);
        text.push_str(self.value);
    }
}

pub(super) fn push_length(text: &mut String, of: &str) {
    text.push(char::from(of.len() as u8 & 0x7f));
    text.push(char::from((of.len() >> 7) as u8 & 0x7f));
}

/// Stops at what is no entry.
pub(super) fn read(mut text: &str) -> impl Iterator<Item = Entry<'_>> {
    let length = |low: u8, high: u8| usize::from(low) | usize::from(high) << 7;
    std::iter::from_fn(move || {
        let &[topic, flags, name_low, name_high, low, high] = text.as_bytes().first_chunk()?;
        let (name, rest) = text.get(6..)?.split_at_checked(length(name_low, name_high))?;
        let value;
        (value, text) = rest.split_at_checked(length(low, high))?;
        Some(Entry { topic, flags, name, value })
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn entries_read_as_written_however_the_text_goes_on(
            written in prop::collection::vec((0..128u8, ".{0,200}", ".{0,200}"), 0..4),
            tail in "[\0-\x03é]{0,20}",
        ) {
            let mut text = String::new();
            for (topic, name, value) in &written {
                Entry { topic: *topic, flags: 0, name, value }.push_to(&mut text);
            }
            text += &tail;
            let found = Vec::from_iter(read(&text).map(|it| (it.topic, it.name.into(), it.value.into())));
            prop_assert!(found.starts_with(&written));
        }
    }
}
