//! The flags that settle how a text file is read.

use encoding_rs::Encoding;

use crate::analysis::options::{Character, delimiter, encoding, optional_character, text_columns};
use crate::source::open::path::Hints;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Text files")]
pub(super) struct TextFlags {
    /// The character between fields, or "tab" [default: detected]
    #[arg(long, value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The character around a quoted field, or "none" [default: detected]
    #[arg(long, value_parser = optional_character, value_name = "CHARACTER")]
    quote: Option<Character>,
    /// The character before a delimiter or quote that is part of a value, or "none" [default: detected]
    #[arg(long, value_parser = optional_character, value_name = "CHARACTER")]
    escape: Option<Character>,
    /// A cell that is null in every column; may be repeated [default: NA, NULL, \N and the like, among numbers]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Vec<String>,
    /// Compare these columns as text even if they hold numbers; all of them if none is named
    #[arg(long, value_name = "COLUMNS", num_args = 0..=1, value_delimiter = ',')]
    text: Option<Vec<String>>,
    /// Such as utf-8, utf-16le, windows-1252 or shift_jis [default: detected]
    #[arg(long, value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// The lines above the header [default: detected]
    #[arg(long, value_name = "LINES")]
    skip_rows: Option<usize>,
    /// The lines below the last row [default: detected]
    #[arg(long, value_name = "LINES")]
    skip_footer: Option<usize>,
    /// The first row names the columns, even if it looks like data, and the second is data
    #[arg(long, conflicts_with = "no_header")]
    header: bool,
    /// The first row is data
    #[arg(long)]
    no_header: bool,
    /// The member of a JSON object that holds the records, such as data.items, or '' if the objects are the records [default: detected]
    #[arg(long, value_name = "MEMBER")]
    records: Option<String>,
}

impl TextFlags {
    pub fn hints(&self) -> Hints {
        Hints {
            delimiter: self.delimiter,
            quote: self.quote.map(|quote| quote.0),
            escape: self.escape.map(|escape| escape.0),
            encoding: self.encoding,
            skip_rows: self.skip_rows,
            skip_footer: self.skip_footer,
            header: (self.header || self.no_header).then_some(self.header),
            nulls: Some(self.null.clone()).filter(|nulls| !nulls.is_empty()),
            text: self.text.clone().map(text_columns).unwrap_or_default(),
            records: self.records.clone(),
        }
    }
}
