//! Just enough of Thrift's compact protocol to read page headers and offset indexes, which the
//! `parquet` crate keeps private. Field numbers are those of `parquet.thrift`.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The bytes end before the value does.
    Short,
    Malformed,
}

type Parsed<T> = Result<T, Fault>;

const TRUE: u8 = 1;
const FALSE: u8 = 2;
const I32: u8 = 5;
const I64: u8 = 6;
const LIST: u8 = 9;
const SET: u8 = 10;
const MAP: u8 = 11;
const STRUCT: u8 = 12;
const DEEPEST: u8 = 32;

/// Takes an unsigned LEB128 number off the front of `bytes`.
pub(super) fn varint(bytes: &mut &[u8]) -> Parsed<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let &byte = bytes.split_off_first().ok_or(Fault::Short)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(Fault::Malformed)
}

struct Reader<'a> {
    rest: &'a [u8],
    depth: u8,
}

impl Reader<'_> {
    fn take(&mut self, count: u64) -> Parsed<&[u8]> {
        self.rest.split_off(..usize::try_from(count).map_err(|_| Fault::Malformed)?).ok_or(Fault::Short)
    }

    fn byte(&mut self) -> Parsed<u8> {
        self.rest.split_off_first().copied().ok_or(Fault::Short)
    }

    fn varint(&mut self) -> Parsed<u64> {
        varint(&mut self.rest)
    }

    /// A zigzag integer that must not be negative.
    fn count(&mut self) -> Parsed<u64> {
        let zigzag = self.varint()?;
        if zigzag & 1 == 0 { Ok(zigzag >> 1) } else { Err(Fault::Malformed) }
    }

    /// Calls `field(reader, number, type)` for each field of a struct, which must consume its value.
    fn fields(&mut self, mut field: impl FnMut(&mut Self, u64, u8) -> Parsed<()>) -> Parsed<()> {
        let mut number = 0_u64;
        loop {
            let header = self.byte()?;
            if header == 0 {
                return Ok(());
            }
            number = if header >> 4 == 0 { self.varint()? >> 1 } else { number.wrapping_add(u64::from(header >> 4)) };
            field(self, number, header & 0x0f)?;
        }
    }

    /// A list's length and the type of its items, each of which takes at least a byte.
    fn list(&mut self) -> Parsed<(u64, u8)> {
        let header = self.byte()?;
        let length = if header >> 4 == 15 { self.varint()? } else { u64::from(header >> 4) };
        if length > self.rest.len() as u64 { Err(Fault::Short) } else { Ok((length, header & 0x0f)) }
    }

    #[inline]
    fn skip(&mut self, kind: u8) -> Parsed<()> {
        match kind {
            TRUE | FALSE => Ok(()),
            3 => self.take(1).map(drop),
            4 | I32 | I64 => self.varint().map(drop),
            7 => self.take(8).map(drop),
            8 => self.varint().and_then(|length| self.take(length).map(drop)),
            LIST | SET | MAP | STRUCT => self.skip_nested(kind),
            // A UUID.
            13 => self.take(16).map(drop),
            _ => Err(Fault::Malformed),
        }
    }

    fn skip_nested(&mut self, kind: u8) -> Parsed<()> {
        self.depth = self.depth.checked_sub(1).ok_or(Fault::Malformed)?;
        // In a collection a boolean takes a byte.
        let skip_item = |reader: &mut Self, item: u8| reader.skip(if item <= FALSE { 3 } else { item });
        if kind == STRUCT {
            self.fields(|reader, _, kind| reader.skip(kind))?;
        } else if kind == MAP {
            let length = self.varint()?;
            let kinds = if length > 0 { self.byte()? } else { 0 };
            (0..length).try_for_each(|_| skip_item(self, kinds >> 4).and_then(|()| skip_item(self, kinds & 0x0f)))?;
        } else {
            let (length, item) = self.list()?;
            (0..length).try_for_each(|_| skip_item(self, item))?;
        }
        self.depth += 1;
        Ok(())
    }
}

/// The deepest schema that is read. A list or a map takes two levels.
pub(super) const DEEPEST_SCHEMA: usize = 256;

/// Checks what the `parquet` crate takes on trust in a footer: that no list or group claims more
/// items than are there, and that recursing over the schema will not overflow the stack.
pub(super) fn check_footer(bytes: &[u8]) -> Parsed<()> {
    Reader { rest: bytes, depth: DEEPEST }.fields(|reader, number, kind| {
        if (number, kind) != (2, LIST) {
            return reader.skip(kind);
        }
        // The children still to come of each open group.
        let mut open: Vec<u64> = Vec::new();
        for elements_left in (0..reader.list()?.0).rev() {
            let mut children = 0;
            reader.fields(|reader, number, kind| match (number, kind) {
                (5, I32) => reader.count().map(|count| children = count),
                _ => reader.skip(kind),
            })?;
            open.last_mut().into_iter().for_each(|siblings| *siblings -= 1);
            open.push(children);
            if children > elements_left || open.len() > DEEPEST_SCHEMA {
                return Err(Fault::Malformed);
            }
            open.truncate(open.iter().rposition(|&left| left > 0).map_or(0, |last| last + 1));
        }
        Ok(())
    })
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum PageKind {
    Dictionary,
    Data { uses_dictionary: bool },
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct PageHeader {
    pub kind: PageKind,
    /// Of the header and the compressed body.
    pub length: u64,
    pub uncompressed_bytes: u64,
    pub values: u64,
}

pub(super) fn page_header(bytes: &[u8]) -> Parsed<PageHeader> {
    let mut reader = Reader { rest: bytes, depth: DEEPEST };
    // The page's type and its two sizes, then its values and their encoding.
    let (mut outer, mut values, mut encoding) = ([None; 3], None, None);
    reader.fields(|reader, number, kind| match (number, kind) {
        (1..=3, I32) => reader.count().map(|value| outer[number as usize - 1] = Some(value)),
        (5 | 7 | 8, STRUCT) => reader.fields(|reader, inner, kind| match (number, inner, kind) {
            (_, 1, I32) => reader.count().map(|count| values = Some(count)),
            (5 | 7, 2, I32) | (8, 4, I32) => reader.count().map(|code| encoding = Some(code)),
            _ => reader.skip(kind),
        }),
        _ => reader.skip(kind),
    })?;
    let [Some(page_type), Some(uncompressed_bytes @ ..=0x7fff_ffff), Some(body @ ..=0x7fff_ffff)] = outer else {
        return Err(Fault::Malformed);
    };
    let kind = match (page_type, values, encoding) {
        (0 | 3, Some(..=0x7fff_ffff), Some(code @ ..=15)) => PageKind::Data { uses_dictionary: code == 2 || code == 8 },
        (2, Some(..=0x7fff_ffff), _) => PageKind::Dictionary,
        (1, None, _) => PageKind::Other,
        _ => return Err(Fault::Malformed),
    };
    Ok(PageHeader {
        kind,
        length: (bytes.len() - reader.rest.len()) as u64 + body,
        uncompressed_bytes,
        values: values.unwrap_or(0),
    })
}

/// Each page's offset, length and first row.
pub(super) fn offset_index(bytes: &[u8]) -> Parsed<Vec<[u64; 3]>> {
    let mut pages = Vec::new();
    Reader { rest: bytes, depth: DEEPEST }.fields(|reader, number, kind| {
        if (number, kind) != (1, LIST) {
            return reader.skip(kind);
        }
        for _ in 0..reader.list()?.0 {
            let mut page = [0; 3];
            reader.fields(|reader, number, kind| match (number, kind) {
                (1..=3, I32 | I64) => reader.count().map(|value| page[number as usize - 1] = value),
                _ => reader.skip(kind),
            })?;
            pages.push(page);
        }
        Ok(())
    })?;
    Ok(pages)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Draws, stream};

    /// A version 1 data page of 20 values, dictionary-encoded: 100 bytes compressed to 50.
    const HEADER: [u8; 18] = [0x15, 0, 0x15, 0xc8, 1, 0x15, 100, 0x2c, 0x15, 40, 0x15, 16, 0x15, 6, 0x15, 6, 0, 0];
    const INDEX: [u8; 17] = [0x19, 0x2c, 0x16, 8, 0x15, 20, 0x16, 0, 0, 0x16, 28, 0x15, 20, 0x16, 100, 0, 0];

    #[test]
    fn headers_and_indexes_parse() {
        let expected = PageHeader {
            kind: PageKind::Data { uses_dictionary: true },
            length: 68,
            uncompressed_bytes: 100,
            values: 20,
        };
        assert_eq!(page_header(&HEADER), Ok(expected));
        assert_eq!(page_header(&HEADER[..17]), Err(Fault::Short));
        assert_eq!(offset_index(&INDEX), Ok(vec![[4, 10, 0], [14, 10, 50]]));
        // A schema of `groups` groups, each the only child of the one before, and then a leaf.
        let nested = |groups: usize| {
            [
                &[0x29, 0xfc, (groups + 1) as u8 | 0x80, ((groups + 1) >> 7) as u8][..],
                &[0x55, 2, 0].repeat(groups),
                &[0, 0],
            ]
            .concat()
        };
        assert_eq!([200, 300].map(|groups| check_footer(&nested(groups))), [Ok(()), Err(Fault::Malformed)]);
        assert_eq!(check_footer(&[0x1c; 100]), Err(Fault::Malformed));
        assert_eq!(check_footer(&[0x19, 0xfc, 0xff, 0xff, 0xff, 0x7f, 0]), Err(Fault::Short));
    }

    #[test]
    fn mutated_bytes_stay_within_bounds() {
        let random = &mut stream(1, 0);
        for round in 0..100_000 {
            let mut bytes = if round % 2 == 0 { HEADER.to_vec() } else { INDEX.to_vec() };
            for _ in 0..=random.below(6) {
                let (at, byte) = (random.below(bytes.len() as u64) as usize, random.below(256) as u8);
                if random.chance(0.5) { bytes[at] = byte } else { bytes.insert(at, byte) }
            }
            assert!(page_header(&bytes).ok().is_none_or(|header| header.length < (1 << 31) + bytes.len() as u64));
            assert!(offset_index(&bytes).ok().is_none_or(|pages| pages.len() <= bytes.len()));
            assert!(check_footer(&bytes).is_err() || bytes.contains(&0));
        }
    }
}
