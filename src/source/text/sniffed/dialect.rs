//! How a delimited file marks where a cell ends.

use std::fmt;

use super::hints::Hints;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// Takes away the meaning of a delimiter, a quote or a line break that follows it.
    pub escape: Option<u8>,
}

impl Dialect {
    /// Those that `hints` allow, the most usual first. A TSV is seldom quoted.
    pub fn candidates(delimiter: u8, hints: &Hints) -> Vec<Self> {
        let usual_quotes = if delimiter == b'\t' { vec![None, Some(b'"')] } else { vec![Some(b'"'), Some(b'\'')] };
        let quotes = hints.quote.map_or(usual_quotes, |quote| vec![quote]);
        let escapes = hints.escape.map_or(vec![None, Some(b'\\')], |escape| vec![escape]);
        // A quote that escapes itself is how quoting works anyway.
        let with = |quote, escape: Option<u8>| Self { delimiter, quote, escape: escape.filter(|_| escape != quote) };
        quotes.into_iter().flat_map(|quote| escapes.iter().map(move |&escape| with(quote, escape))).collect()
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.delimiter {
            b',' => f.write_str("separated by commas"),
            b';' => f.write_str("separated by semicolons"),
            b'\t' => f.write_str("separated by tabs"),
            other => write!(f, "separated by {:?}", char::from(other)),
        }?;
        match self.quote {
            Some(quote) => write!(f, ", quoted with {}", char::from(quote)),
            None => f.write_str(", not quoted"),
        }?;
        self.escape.map_or(Ok(()), |escape| write!(f, ", escaped with {}", char::from(escape)))
    }
}
