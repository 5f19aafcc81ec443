//! Keeping the passwords, tokens and signatures in URLs out of errors, logs and plans.

use std::borrow::Cow;

use datafusion::common::DataFusionError;
use url::{Position, Url};

const HIDDEN: &str = "***";

/// `text` with the user information and the query string of each URL in it hidden.
pub(crate) fn redact(text: &str) -> Cow<'_, str> {
    let (mut redacted, mut rest) = (String::new(), text);
    while let Some(at) = rest.find("://") {
        let (before, after) = rest.split_at(at + "://".len());
        let ends_url = |letter: char| letter.is_whitespace() || matches!(letter, '"' | '`' | '<' | '>');
        let url = &after[..after.find(ends_url).unwrap_or(after.len())];
        // What follows a URL in a sentence. A list of URLs has commas between them.
        let url = url.find("://").and_then(|next| url[..next].rfind(',')).map_or(url, |comma| &url[..comma]);
        let url = url.trim_end_matches(['\'', ')', ']', ',', ':', ';', '.']);
        redacted += before;
        redacted += &if before.ends_with("file://") { url.to_string() } else { redact_after_scheme(url) };
        rest = &after[url.len()..];
    }
    redacted += rest;
    let redacted: String = redacted.split_inclusive(char::is_whitespace).map(redact_file_name).collect();
    if redacted == text { Cow::Borrowed(text) } else { Cow::Owned(redacted) }
}

/// Some messages quote only the end of a URL, such as its extension: `csv?signature=…`.
fn redact_file_name(word: &str) -> Cow<'_, str> {
    let is_name =
        |text: &str| !text.is_empty() && text.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter));
    match word.split_once('?') {
        Some((name, query))
            if name.ends_with(char::is_alphanumeric) && query.split_once('=').is_some_and(|(key, _)| is_name(key)) =>
        {
            format!("{name}?{HIDDEN}{}", &word[word.trim_end().len()..]).into()
        }
        _ => word.into(),
    }
}

fn redact_after_scheme(url: &str) -> String {
    let authority = &url[..url.find(['/', '?', '#']).unwrap_or(url.len())];
    // A password that was not escaped may hold a slash, as AWS secret keys do. It then looks like a port.
    let has_odd_port =
        authority.rsplit_once(':').is_some_and(|(_, port)| !port.contains(['@', ']']) && port.parse::<u16>().is_err());
    let user_end = if has_odd_port { url.rfind('@') } else { authority.rfind('@') };
    let (user, place) = user_end.map_or(("", url), |end| (HIDDEN, &url[end..]));
    // In a glob, `?` stands for one letter. Object stores escape it when they take it for part of a path.
    let query = ["?", "%3F"].into_iter().filter_map(|mark| place.find(mark)).min();
    let is_query = |&start: &usize| place[start..].contains('=') || !place[start..].contains(['.', '/', '*']);
    match query.filter(is_query) {
        Some(start) => format!("{user}{}?{HIDDEN}", &place[..start]),
        None => format!("{user}{place}"),
    }
}

/// `url` without its user, password and query.
pub(crate) fn without_credentials(url: &Url) -> String {
    format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath])
}

/// `error` itself, unless it quotes a secret.
pub(crate) fn redact_error(error: DataFusionError) -> DataFusionError {
    match redact(&error.strip_backtrace()) {
        Cow::Borrowed(_) => error,
        Cow::Owned(message) => DataFusionError::Execution(message.trim_start_matches("Execution error: ").to_string()),
    }
}

/// The cause of `error` on one line, without secrets.
pub(crate) fn one_line(error: &DataFusionError) -> String {
    let text = match error.find_root() {
        DataFusionError::Execution(message) => message.clone(),
        DataFusionError::External(cause) => cause.to_string(),
        other => other.strip_backtrace(),
    };
    redact(&text).lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_hidden_and_places_are_kept() {
        for (text, expected) in [
            ("GET http://ann:pw@host:80/a.csv: 404", "GET http://***@host:80/a.csv: 404"),
            ("'https://token@host/a?X-Sig=ab/c&b=1' not found", "'https://***@host/a?***' not found"),
            ("s3://key:se/cr@t@bucket/a,s3://b/c?t0ken", "s3://***@bucket/a,s3://b/c?***"),
            ("(http://ann:it's@host/a%3Fsig=1)", "(http://***@host/a?***)"),
            ("no format with ext csv?X-Sig=1&b=2 here", "no format with ext csv?*** here"),
        ] {
            assert_eq!(redact(text), expected);
        }
        for harmless in ["s3://b/user=a@b.org/part-?.csv", "file:///a?/b=1@", "http://[::1]:80/a@b", "a ://"] {
            assert_eq!(redact(harmless), harmless);
        }
    }
}
