//! The rows at the top of a delimited file that describe its columns, and that `cat` repeats.

use super::cells::{CellType, Nulls, looks_numeric};
use super::reading::Row;
use super::records::Record;

/// The names, and any underline or units below them.
#[derive(Clone, Default)]
pub(super) struct Heading {
    rows: Vec<Vec<Vec<u8>>>,
}

impl Heading {
    pub fn new<'a>(rows: impl IntoIterator<Item = &'a Row>) -> Self {
        Self { rows: rows.into_iter().map(|row| row.cells.clone()).collect() }
    }

    #[inline]
    pub fn is_repeated_by(&self, record: &Record) -> bool {
        let mut cells = record.cells();
        let first = match cells.next().unwrap_or_default() {
            // After a byte-order mark, quotes have been taken for letters.
            [0xef, 0xbb, 0xbf, b'"', name @ .., b'"'] | [0xef, 0xbb, 0xbf, name @ ..] => name,
            name => name,
        };
        self.rows.iter().any(|row| row[0] == first && record.cells().skip(1).eq(row[1..].iter().map(Vec::as_slice)))
    }
}

/// The dashes that `sqlcmd` prints below the names.
pub(super) fn is_underline(row: &Row) -> bool {
    let cells = || (0..row.cells.len()).map(|column| row.cell(column));
    cells().all(|cell| !cell.is_empty() && cell.iter().all(|&byte| byte == b'-')) && cells().any(|cell| cell.len() > 1)
}

fn is_missing(cell: &[u8], nulls: &Nulls) -> bool {
    matches!(CellType::of(cell, nulls), None | Some(CellType::Markers))
}

/// The cells of `row` in the columns where `body` has only numbers.
fn above_numbers<'a>(row: &'a Row, body: &[&Row], nulls: &Nulls) -> Vec<&'a [u8]> {
    let is_numeric = |&column: &usize| {
        let mut cells = body.iter().map(|row| row.cell(column)).filter(|cell| !is_missing(cell, nulls)).peekable();
        cells.peek().is_some() && cells.all(looks_numeric)
    };
    (0..row.cells.len()).filter(is_numeric).map(|column| row.cell(column)).collect()
}

/// Whether the first row has numbers wherever the rows below it do, and nothing else like a header.
pub(super) fn looks_like_data(first: &Row, body: &[Row], nulls: &Nulls) -> bool {
    let cells = above_numbers(first, &Vec::from_iter(body), nulls);
    !cells.is_empty() && cells.into_iter().all(looks_numeric)
}

/// Whether `row` has units, and no numbers, above the columns of numbers in `body`.
pub(super) fn is_units(row: &Row, body: &[&Row], nulls: &Nulls) -> bool {
    let cells = above_numbers(row, body, nulls);
    !cells.iter().any(|cell| looks_numeric(cell)) && cells.iter().any(|cell| !is_missing(cell, nulls) && is_unit(cell))
}

fn is_unit(cell: &[u8]) -> bool {
    const UNITS: &str = "m km cm mm um nm ft in mi meters metres g kg mg ug t lb lbs oz s ms us ns sec seconds min \
        minutes h hr hours d days yr years c f k deg degc degf degree degrees celsius north east rad pa hpa kpa mpa bar \
        mbar dbar psi v mv kv a ma w kw mw wh kwh mwh j kj kcal n nm hz khz mhz l ml mol mmol umol ppm ppb psu percent \
        pct mph kph knots rpm bpm db usd eur gbp kb mb gb bytes count unitless";
    let text = String::from_utf8_lossy(cell).to_lowercase();
    let is_bracketed = matches!(cell, [b'(', .., b')'] | [b'[', .., b']']) && text.contains(char::is_alphabetic);
    let has_symbol = text.contains(['%', '°', 'µ', '²', '³', '$', '€', '£']);
    let mut words = text.split(|letter: char| !letter.is_ascii_alphabetic()).filter(|word| !word.is_empty()).peekable();
    let is_named = words.peek().is_some() && words.all(|word| UNITS.split(' ').any(|unit| unit == word));
    // `5 kg` and `$5` are values, while `m2` and `kg m-3` are units.
    let is_amount = text.trim_start_matches(|letter: char| !letter.is_alphanumeric()).starts_with(char::is_numeric);
    !is_amount && (is_bracketed || has_symbol || is_named)
}
