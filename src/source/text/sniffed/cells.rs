//! Turning cells of text into a typed column, so that `1.5` and `1.50` count as one value.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryBuilder, Float64Builder, Int64Builder};
use datafusion::arrow::datatypes::DataType;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CellType {
    /// Nothing yet but marks such as `NA`, which are values unless numbers turn up beside them.
    Markers,
    Integer,
    Decimal,
    /// Written with a decimal comma.
    CommaDecimal,
    Text,
}

/// Which cells, beside empty ones, are null.
#[derive(Debug, Clone, Default)]
pub(super) struct Nulls(pub Option<Arc<[String]>>);

impl Nulls {
    /// Whether the user has called `cell` null.
    #[inline]
    fn is_declared(&self, cell: &[u8]) -> bool {
        self.0.as_ref().is_some_and(|nulls| nulls.iter().any(|null| null.as_bytes() == cell.trim_ascii()))
    }

    /// Whether `cell` is what some program writes for a missing number.
    fn is_marker(&self, cell: &[u8]) -> bool {
        const MARKERS: [&str; 15] =
            ["na", "n/a", "n.a.", "#n/a", "#na", "<na>", "null", "(null)", "\\n", "none", "nil", "nan", "-", "?", "."];
        self.0.is_none() && MARKERS.iter().any(|marker| marker.as_bytes().eq_ignore_ascii_case(cell))
    }
}

/// A postcode or a phone number, whose leading zero or plus sign tells it from another.
#[inline]
fn is_code(cell: &[u8]) -> bool {
    matches!(cell, [b'+', ..] | [b'0', b'0'..=b'9', ..] | [b'-', b'0', b'0'..=b'9', ..])
}

fn integer(cell: &[u8]) -> Option<i64> {
    let digits = cell.strip_prefix(b"-").unwrap_or(cell);
    if is_code(cell) {
        return None;
    }
    if digits.is_empty() || digits.len() > 18 {
        return str::from_utf8(cell).ok()?.parse().ok();
    }
    let magnitude =
        digits.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))?;
    Some(if digits.len() < cell.len() { -magnitude } else { magnitude })
}

/// Whether a float would merge `cell` with its neighbours, as it would long identifiers.
fn is_too_precise(cell: &[u8]) -> bool {
    let mantissa = cell.split(|byte| b"eE".contains(byte)).next().unwrap_or_default();
    let digits = mantissa.iter().filter(|byte| byte.is_ascii_digit()).skip_while(|&&digit| digit == b'0');
    let significant = digits.enumerate().filter(|(_, digit)| **digit != b'0').last().map_or(0, |(place, _)| place + 1);
    significant > 17 || cell[1..].iter().all(u8::is_ascii_digit)
}

fn float(cell: &[u8], point: u8) -> Option<f64> {
    let text = str::from_utf8(cell).ok()?;
    let value: f64 = match point {
        b'.' => text.parse().ok()?,
        _ => text.replacen(',', ".", 1).parse().ok().filter(|_| !text.contains('.'))?,
    };
    // A code such as 12E4567 would overflow.
    Some(value).filter(|value| value.is_finite() || (value.is_infinite() && !cell.iter().any(u8::is_ascii_digit)))
}

fn decimal(cell: &[u8], point: u8) -> Option<f64> {
    if is_code(cell) || (cell.len() > 15 && is_too_precise(cell)) { None } else { float(cell, point) }
}

/// Whether `cell` is a number or a code of digits, and so hardly a column's name.
pub(super) fn looks_numeric(cell: &[u8]) -> bool {
    float(cell, b'.').or_else(|| float(cell, b',')).is_some()
}

impl CellType {
    /// The narrowest type of a cell. `None` for a null, which fits any.
    pub fn of(cell: &[u8], nulls: &Nulls) -> Option<Self> {
        Some(match cell.trim_ascii() {
            cell if cell.is_empty() || nulls.is_declared(cell) => return None,
            cell if integer(cell).is_some() => Self::Integer,
            cell if decimal(cell, b'.').is_some() => Self::Decimal,
            cell if decimal(cell, b',').is_some() => Self::CommaDecimal,
            cell if nulls.is_marker(cell) => Self::Markers,
            _ => Self::Text,
        })
    }

    /// The type of a column that holds `cells`.
    pub fn of_all<'a>(cells: impl Iterator<Item = &'a [u8]> + Clone, nulls: &Nulls) -> Self {
        let widest =
            cells.clone().filter_map(|cell| Self::of(cell, nulls)).reduce(Self::widened).unwrap_or(Self::Integer);
        // `1,000` may be one or a thousand. Compared as text, such cells count the same either way.
        let may_be_thousands = |cell: &[u8]| {
            cell.trim_ascii()
                .rsplit(|&byte| byte == b',')
                .next()
                .is_some_and(|last| !cell.contains(&b',') || last.len() == 3)
        };
        if widest == Self::CommaDecimal && cells.clone().all(may_be_thousands) { Self::Text } else { widest }
    }

    pub fn widened(self, other: Self) -> Self {
        match (self, other) {
            (Self::Markers, wider) | (wider, Self::Markers) => wider,
            (Self::Integer, wider) | (wider, Self::Integer) => wider,
            (a, b) if a == b => a,
            _ => Self::Text,
        }
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Integer => DataType::Int64,
            Self::Decimal | Self::CommaDecimal => DataType::Float64,
            // Not UTF-8, which would have to be validated: bytes compare as well.
            Self::Markers | Self::Text => DataType::Binary,
        }
    }
}

/// Counts a column's numbers and its other cells, to tell when a stray one has made it text.
#[derive(Debug, Clone, Default)]
pub(super) struct Mix {
    numbers: usize,
    others: usize,
    first_other: Option<String>,
}

impl Mix {
    const MAX_SHOWN_CHARACTERS: usize = 40;

    pub fn of<'a>(cells: impl Iterator<Item = &'a [u8]>, nulls: &Nulls) -> Self {
        let mut mix = Self::default();
        cells.for_each(|cell| mix.add(cell, nulls));
        mix
    }

    /// Codes such as `007` count as numbers, as text is the right reading of them.
    pub fn add(&mut self, cell: &[u8], nulls: &Nulls) {
        match CellType::of(cell, nulls) {
            None | Some(CellType::Markers) => {}
            Some(CellType::Text) if !looks_numeric(cell.trim_ascii()) => self.add_other(cell),
            Some(_) => self.numbers += 1,
        }
    }

    pub fn add_other(&mut self, cell: &[u8]) {
        self.others += 1;
        let shown = || String::from_utf8_lossy(cell).chars().take(Self::MAX_SHOWN_CHARACTERS).collect();
        self.first_other.get_or_insert_with(shown);
    }

    /// The first cell that is no number, if such cells are rare.
    pub fn odd_cell(&self) -> Option<&str> {
        let are_rare = (self.others == 1 && self.numbers >= 4) || 20 * self.others <= self.numbers;
        self.first_other.as_deref().filter(|_| are_rare)
    }
}

enum Builder {
    Integers(Int64Builder),
    Decimals(Float64Builder, u8),
    Texts(BinaryBuilder),
}

/// One column of a batch.
pub(super) struct Cells {
    builder: Builder,
    cell_type: CellType,
    needed: CellType,
    length: usize,
    nulls: Nulls,
    /// Whether a mark such as `NA` has been taken for null.
    pub has_markers: bool,
    /// The cells that did not fit.
    misfits: Mix,
}

impl Cells {
    pub fn new(cell_type: CellType, nulls: Nulls) -> Self {
        let builder = match cell_type {
            CellType::Integer => Builder::Integers(Int64Builder::with_capacity(0)),
            CellType::Decimal => Builder::Decimals(Float64Builder::with_capacity(0), b'.'),
            CellType::CommaDecimal => Builder::Decimals(Float64Builder::with_capacity(0), b','),
            CellType::Markers | CellType::Text => Builder::Texts(BinaryBuilder::with_capacity(0, 0)),
        };
        Self { builder, cell_type, needed: cell_type, length: 0, nulls, has_markers: false, misfits: Mix::default() }
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Adds a cell whose type its text decides. An empty one is null.
    #[inline]
    pub fn push(&mut self, cell: &[u8]) {
        let number = cell.trim_ascii();
        let fits = match &mut self.builder {
            _ if self.nulls.is_declared(cell) => return self.push_null(),
            Builder::Texts(_) if self.cell_type == CellType::Text && !cell.is_empty() => return self.push_text(cell),
            _ if number.is_empty() => return self.push_null(),
            Builder::Integers(integers) => integer(number).map(|value| integers.append_value(value)),
            Builder::Decimals(decimals, point) => decimal(number, *point).map(|value| decimals.append_value(value)),
            Builder::Texts(texts) => self.nulls.is_marker(number).then(|| texts.append_value(cell)),
        };
        if fits.is_none() && self.nulls.is_marker(number) {
            self.has_markers = true;
            return self.push_null();
        }
        if fits.is_none() {
            self.misfits.add(cell, &self.nulls);
            let wider = self.needed.widened(CellType::of_all([cell].into_iter(), &self.nulls));
            self.needed = if wider == self.cell_type { CellType::Text } else { wider };
        }
        self.length += 1;
    }

    /// Adds a cell that is text whatever it looks like.
    #[inline]
    pub fn push_text(&mut self, cell: &[u8]) {
        match &mut self.builder {
            _ if self.nulls.is_declared(cell) => return self.push_null(),
            Builder::Texts(texts) if self.cell_type == CellType::Text => texts.append_value(cell),
            _ => {
                self.misfits.add_other(cell);
                self.needed = CellType::Text;
            }
        }
        self.length += 1;
    }

    pub fn push_null(&mut self) {
        match &mut self.builder {
            Builder::Integers(integers) => integers.append_null(),
            Builder::Decimals(decimals, _) => decimals.append_null(),
            Builder::Texts(texts) => texts.append_null(),
        }
        self.length += 1;
    }

    /// The type that the cells need, if it is not the one that they were read as.
    pub fn outgrown(&self) -> Option<CellType> {
        (self.needed != self.cell_type).then_some(self.needed)
    }

    /// The cell that turns this column of numbers into text, if it stands out.
    pub fn odd_cell(&self) -> Option<String> {
        self.misfits.first_other.as_ref()?;
        let numbers = match &self.builder {
            Builder::Integers(integers) => integers.finish_cloned().iter().flatten().count(),
            Builder::Decimals(decimals, _) => decimals.finish_cloned().iter().flatten().count(),
            Builder::Texts(_) => 0,
        };
        Mix { numbers: numbers + self.misfits.numbers, ..self.misfits.clone() }.odd_cell().map(String::from)
    }

    pub fn finish(self) -> ArrayRef {
        match self.builder {
            Builder::Integers(mut integers) => Arc::new(integers.finish()),
            Builder::Decimals(mut decimals, _) => Arc::new(decimals.finish()),
            Builder::Texts(mut texts) => Arc::new(texts.finish()),
        }
    }
}
