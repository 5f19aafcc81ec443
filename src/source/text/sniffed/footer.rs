//! Telling a total or a note below a table from its rows.

use super::cells::looks_numeric;
use super::records::Record;

/// The most lines that a footer is taken to have.
pub(super) const MOST_FOOTER_LINES: usize = 8;

const TOTALS: [&[u8]; 7] = [b"total", b"totals", b"grand total", b"sum", b"summe", b"gesamt", b"totaal"];

/// What the rows above are like.
#[derive(Clone, Copy)]
pub(super) struct Body {
    pub width: usize,
    pub starts_with_numbers: bool,
}

impl Body {
    /// Whether `record` would be a footer if no row followed it. `is_set_apart` says that a blank
    /// line or another footer comes before it.
    #[inline]
    pub fn may_end_with(self, record: &Record, is_set_apart: bool) -> bool {
        let first = record.cells().map(<[u8]>::trim_ascii).find(|cell| !cell.is_empty()).unwrap_or_default();
        // Nearly every row is told by its first byte.
        if record.ends.len() >= self.width
            && self.width > 1
            && !matches!(first, [b'T' | b't' | b'G' | b'g' | b'S' | b's' | b'(', ..])
        {
            return false;
        }
        let is_lone = !record.is_wider_than(1);
        let label = first.strip_suffix(b":").unwrap_or(first);
        let is_total = TOTALS.iter().any(|total| total.eq_ignore_ascii_case(label))
            && record.cells().filter(|cell| !cell.trim_ascii().is_empty()).skip(1).all(looks_like_an_amount);
        let is_note = record.ends.len() < self.width
            && !looks_numeric(first)
            && (is_set_apart || (is_lone && self.starts_with_numbers));
        (is_lone && counts_rows(first)) || (self.width > 1 && is_total) || is_note
    }
}

fn looks_like_an_amount(cell: &[u8]) -> bool {
    !cell.iter().any(u8::is_ascii_alphabetic) || cell.iter().any(u8::is_ascii_digit) || cell == b"NA"
}

/// As in `(50 rows affected)`, `(1 row)` and `50 rows selected.`
fn counts_rows(line: &[u8]) -> bool {
    let inner = line.strip_prefix(b"(");
    let text = inner.unwrap_or(line);
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let words = text[digits..].strip_prefix(b" row").filter(|_| digits > 0);
    words.is_some_and(|words| inner.is_some() || words.ends_with(b" selected.") || words.starts_with(b"s in set"))
}
