//! Each part reads back as it was written. The literal bytes are those of filters that are already
//! built, which a change to both directions at once would break.

use super::log::Value;
use super::*;

#[test]
fn items_read_back_at_every_length_whatever_follows_them() {
    for length in (0..300).chain([4095, 4096, 16_381]) {
        let written = ["x".repeat(length), String::new(), "é".repeat(length / 2)];
        for tail in ["", "\0", "\x01\0é", "\x7f\x7fshort", "éé"] {
            let mut list = String::new();
            written.iter().for_each(|text| items::push(&mut list, None, text));
            list += tail;

            assert_eq!(Vec::from_iter(items::read(&list)), written, "{length} {tail:?}");
            let picked = [0, 1, 2, 3].map(|index| items::nth(&list, index));
            assert_eq!(picked, [Some(&*written[0]), Some(""), Some(&*written[2]), None]);
        }
    }
}

#[test]
fn a_prefetch_list_reads_back_with_every_topic() {
    let entries = Topic::ALL.map(|topic| (topic, "né"));
    assert_eq!(Vec::from_iter(decode_list(&encode_list(entries)).flatten()), entries);

    let list = encode_list([(Topic::ResponseHeader, "age"), (Topic::Query, "")]);
    assert_eq!(list, "\x04\0\x01age\x01\0\x09");
}

#[test]
fn an_unknown_topic_does_not_shift_the_entries_behind_it() {
    let entries = Vec::from_iter(decode_list("\x02\0\x0ca\0\0\x02\0\x02b"));
    assert_eq!(entries, [None, None, Some((Topic::Attribute, "b"))]);
}

#[test]
fn answers_tell_a_value_from_its_absence_and_from_no_answer() {
    let (mut answers, too_long) = (Answers::NONE, "x".repeat(Answers::MAX_VALUE_BYTES + 1));
    for (index, value) in [(0, Some("a")), (1, None), (2, Some(&*too_long)), (31, Some(""))] {
        answers.push(index, value);
    }
    let read = |answers: &Answers| [0, 1, 2, 3, 31].map(|it| format!("{:?}", answers.get(it)));
    let (a, empty) = ("Some(Some(\"a\"))", "Some(Some(\"\"))");
    assert_eq!(read(&answers), [a, "Some(None)", "None", "None", empty]);
    assert_eq!(answers.values, "\x01\0a\0\0");

    answers.invalidate(0);
    assert_eq!(read(&answers), ["None", "Some(None)", "None", "None", empty]);
}

#[test]
fn a_batch_of_edits_reads_back_and_a_malformed_edit_does_not() {
    let edits = [
        Edit { action: Action::Append, index: 3, value: b"A" },
        Edit { action: Action::Remove, index: 0, value: b"" },
        Edit { action: Action::Set, index: 31, value: &[0xff; 258] },
    ];
    let mut batch = Vec::new();
    edits.iter().for_each(|edit| edit.encode(&mut batch));
    assert_eq!(batch[..13], [1, 3, 1, 0, b'A', 2, 0, 0, 0, 0, 31, 2, 1]);

    let mut rest = &batch[..];
    assert_eq!(Vec::from_iter(std::iter::from_fn(|| Edit::decode(&mut rest))), edits);
    for mut malformed in [&[3, 0, 0, 0][..], &[0, 0, 2, 0, b'A'], &[0, 0, 0]] {
        assert_eq!(Edit::decode(&mut malformed), None);
    }
}

#[test]
fn a_budget_covers_only_its_entries_and_only_so_much() {
    let edit = |index, length| Edit { action: Action::Set, index, value: &[0; 4097][..length] };
    let mut budget = EditBudget::new(0b10);
    let tries = [(0, 1), (33, 1), (255, 1), (1, 4097), (1, 4096), (1, 1)];
    let covered = tries.map(|(index, length)| budget.spend(edit(index, length)));
    assert_eq!(covered, [false, false, false, false, true, false]);
    assert_eq!((0..20).filter(|_| budget.spend(edit(1, 0))).count(), 15);
}

#[test]
fn a_log_line_reads_back_with_each_kind_of_value() {
    let fields = [
        ("t", Value::Text("é")),
        ("i", Value::Integer(-7)),
        ("n", Value::Number(0.5)),
        ("b", Value::Boolean(true)),
        ("p", Value::Property("p")),
        ("a", Value::Attribute("a")),
    ];
    let mut line = String::new();
    log::push_message(&mut line, "m");
    fields.iter().for_each(|&(name, value)| log::push_field(&mut line, name, value));

    let mut parts = items::read(&line);
    assert_eq!(parts.next(), Some("m"));
    assert_eq!(Vec::from_iter(log::read_fields(parts)), fields);
    let expected = "m \0t é \x01i -7 \x02n 4602678819172646912 \x03b true \x04p p \x05a a";
    assert_eq!(Vec::from_iter(items::read(&line)).join(" "), expected);
}

#[test]
fn a_long_text_is_cut_at_a_character_and_spoils_no_later_field() {
    let mut line = String::new();
    log::push_field(&mut line, "long", Value::Text(&"€".repeat(10_000)));
    log::push_field(&mut line, "next", Value::Integer(1));

    let kept = "€".repeat(1365);
    let expected = [("long", Value::Text(&kept)), ("next", Value::Integer(1))];
    assert_eq!(Vec::from_iter(log::read_fields(items::read(&line))), expected);
}
