//! Naming the kinds of file that are not read, by their first bytes.

/// What a file that opens with `start` is, and what to do about it. `None` if it may be text.
pub(super) fn foreign_kind(start: &[u8]) -> Option<&'static str> {
    let holds = |part: &[u8]| memchr::memmem::find(start, part).is_some();
    // A header may open with letters such as ORC, too.
    let is_binary = start.iter().take(512).any(|byte| matches!(byte, 0..=8 | 0x0e..=0x19));
    Some(match start {
        [b'P', b'K', 3, 4, ..] if holds(b"xl/worksheets/") || holds(b"xl/workbook") => {
            "an Excel spreadsheet; save the sheet as CSV"
        }
        [b'P', b'K', 3, 4, ..] if holds(b"opendocument.spreadsheet") => {
            "an OpenDocument spreadsheet; save the sheet as CSV"
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => "a zip archive; unpack it",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "an Excel spreadsheet or another Office file; save the sheet as CSV",
        [b'7', b'z', 0xbc, 0xaf, ..] => "a 7z archive; unpack it",
        [b'R', b'a', b'r', b'!', 0x1a, ..] => "a RAR archive; unpack it",
        [0x04, 0x22, 0x4d, 0x18, ..] => "compressed with LZ4; decompress it",
        [0xff, 6, 0, 0, b's', b'N', ..] => "compressed with Snappy; decompress it",
        [0x89, b'H', b'D', b'F', ..] => "an HDF5 file; convert it to Parquet",
        [b'O', b'b', b'j', 1, ..] => "an Avro file; query it with SQL, as a table that is STORED AS AVRO",
        [b'%', b'P', b'D', b'F', b'-', ..] => "a PDF document",
        _ if !is_binary => return None,
        [b'O', b'R', b'C', ..] => "an ORC file; convert it to Parquet",
        [b'P', b'A', b'R', b'1', ..] => "a Parquet file; decompress it, and keep it apart from text files",
        _ if start.starts_with(b"SQLite format 3\0") => "an SQLite database; export the table as CSV",
        _ if start.get(8..12) == Some(b"DUCK") => "a DuckDB database; export the table as Parquet",
        _ if start.get(257..262) == Some(b"ustar") => "a tar archive; unpack it",
        _ => return None,
    })
}
