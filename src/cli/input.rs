//! Reading the small text files that the command takes: SQL scripts and profiles.

use std::io::{BufRead, Read};
use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err};
use encoding_rs::Encoding;

use crate::source::open::path::unmarked_unicode;

/// Whether standard input starts as UTF-16 does. It waits for the first bytes, and leaves them to be read.
pub(super) fn is_piped_utf16() -> Result<bool> {
    let mut input = std::io::stdin().lock();
    let start = input.fill_buf()?;
    let encoding = Encoding::for_bom(start).map(|(encoding, _)| encoding).or_else(|| unmarked_unicode(start));
    Ok(encoding.is_some_and(|encoding| encoding != encoding_rs::UTF_8))
}

/// Reads a file, or standard input, in UTF-8 or UTF-16.
pub(super) fn read_text(path: Option<&Path>) -> Result<String> {
    let name = path.map_or("standard input".into(), |path| path.display().to_string());
    let mut bytes = Vec::new();
    let read = match path {
        Some(path) => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
        None => std::io::stdin().read_to_end(&mut bytes),
    };
    read.map_err(|cause| exec_datafusion_err!("{name}: {cause}"))?;
    let (encoding, mark) =
        Encoding::for_bom(&bytes).unwrap_or_else(|| (unmarked_unicode(&bytes).unwrap_or(encoding_rs::UTF_8), 0));
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) else {
        let line = 1 + bytes[..Encoding::utf8_valid_up_to(&bytes)].iter().filter(|&&byte| byte == b'\n').count();
        return Err(exec_datafusion_err!(
            "{name}: line {line} is not valid {}; save the file as UTF-8",
            encoding.name()
        ));
    };
    let text = text.trim_end_matches('\u{1a}');
    Ok(if text.contains('\n') { text.to_string() } else { text.replace('\r', "\n") })
}
