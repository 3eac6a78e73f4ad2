//! Comparing media types.

/// Without its parameters, and in lower case.
pub(crate) fn essence(media_type: &str) -> String {
    media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

pub(crate) fn is_json(media_type: &str) -> bool {
    let essence = essence(media_type);
    essence.ends_with("/json") || essence.ends_with("+json")
}

/// Both are essences. The range may have one `*`, as in `image/*` and `application/*+json`.
pub(crate) fn covers(range: &str, essence: &str) -> bool {
    match range.split_once('*') {
        Some(("", _)) => true,
        Some((start, end)) => essence.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => range == essence,
    }
}

/// Whether it names a charset in which the same bytes could be other JSON than in UTF-8.
pub(crate) fn has_odd_charset(media_type: &str) -> bool {
    let parameters = media_type.split(';').skip(1).filter_map(|it| it.split_once('='));
    let mut charsets = parameters.filter(|(name, _)| name.trim().eq_ignore_ascii_case("charset"));
    charsets.any(|(_, charset)| {
        let charset = charset.trim().trim_matches('"').to_ascii_lowercase();
        !matches!(&*charset, "utf-8" | "utf8" | "us-ascii" | "iso-8859-1")
    })
}
