//! Turning cells of text into a typed column, so that `1.5` and `1.50` count as one value.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryBuilder, Float64Builder, Int64Builder};
use datafusion::arrow::datatypes::DataType;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum CellType {
    Integer,
    Decimal,
    /// Written with a decimal comma.
    CommaDecimal,
    Text,
}

fn integer(cell: &[u8]) -> Option<i64> {
    let digits = cell.strip_prefix(b"-").unwrap_or(cell);
    if digits.is_empty() || digits.len() > 18 {
        return str::from_utf8(cell).ok()?.parse().ok();
    }
    let magnitude =
        digits.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))?;
    Some(if digits.len() < cell.len() { -magnitude } else { magnitude })
}

fn decimal(cell: &[u8], point: u8) -> Option<f64> {
    // A float would merge long identifiers.
    if cell.len() > 15 && cell[1..].iter().all(u8::is_ascii_digit) {
        return None;
    }
    let text = str::from_utf8(cell).ok()?;
    match point {
        b'.' => text.parse().ok(),
        _ => text.replacen(',', ".", 1).parse().ok().filter(|_| !text.contains('.')),
    }
}

impl CellType {
    /// The narrowest type of a cell. An empty one fits any.
    pub fn of(cell: &[u8]) -> Self {
        match cell.trim_ascii() {
            cell if cell.is_empty() || integer(cell).is_some() => Self::Integer,
            cell if decimal(cell, b'.').is_some() => Self::Decimal,
            cell if decimal(cell, b',').is_some() => Self::CommaDecimal,
            _ => Self::Text,
        }
    }

    /// The type of a column that holds `cells`.
    pub fn of_all<'a>(cells: impl Iterator<Item = &'a [u8]> + Clone) -> Self {
        let widest = cells.clone().map(Self::of).fold(Self::Integer, Self::widened);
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
            Self::Text => DataType::Binary,
        }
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
}

impl Cells {
    pub fn new(cell_type: CellType) -> Self {
        let builder = match cell_type {
            CellType::Integer => Builder::Integers(Int64Builder::with_capacity(0)),
            CellType::Decimal => Builder::Decimals(Float64Builder::with_capacity(0), b'.'),
            CellType::CommaDecimal => Builder::Decimals(Float64Builder::with_capacity(0), b','),
            CellType::Text => Builder::Texts(BinaryBuilder::with_capacity(0, 0)),
        };
        Self { builder, cell_type, needed: cell_type, length: 0 }
    }

    pub fn len(&self) -> usize {
        self.length
    }

    /// Adds a cell whose type its text decides. An empty one is null.
    #[inline]
    pub fn push(&mut self, cell: &[u8]) {
        let number = cell.trim_ascii();
        let fits = match &mut self.builder {
            Builder::Texts(_) if !cell.is_empty() => return self.push_text(cell),
            _ if number.is_empty() => return self.push_null(),
            Builder::Integers(integers) => integer(number).map(|value| integers.append_value(value)),
            Builder::Decimals(decimals, point) => decimal(number, *point).map(|value| decimals.append_value(value)),
            Builder::Texts(_) => None,
        };
        if fits.is_none() {
            let wider = self.needed.widened(CellType::of_all([cell].into_iter()));
            self.needed = if wider == self.cell_type { CellType::Text } else { wider };
        }
        self.length += 1;
    }

    /// Adds a cell that is text whatever it looks like.
    #[inline]
    pub fn push_text(&mut self, cell: &[u8]) {
        match &mut self.builder {
            Builder::Texts(texts) => texts.append_value(cell),
            _ => self.needed = CellType::Text,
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

    pub fn finish(self) -> ArrayRef {
        match self.builder {
            Builder::Integers(mut integers) => Arc::new(integers.finish()),
            Builder::Decimals(mut decimals, _) => Arc::new(decimals.finish()),
            Builder::Texts(mut texts) => Arc::new(texts.finish()),
        }
    }
}
