//! Delimited text that was appended to, joined or annotated, and files that are not text.

use async_compression::tokio::bufread::{BzEncoder, GzipEncoder, XzEncoder, ZstdEncoder};
use futures::TryStreamExt;
use tokio_util::io::ReaderStream;

use crate::analysis::{counts, counts_in, refusal_of};
use crate::sql::write;

async fn compressed(codec: &str, text: &str) -> Vec<u8> {
    let encoder: Box<dyn tokio::io::AsyncRead + Unpin> = match codec {
        "gz" => Box::new(GzipEncoder::new(text.as_bytes())),
        "bz2" => Box::new(BzEncoder::new(text.as_bytes())),
        "xz" => Box::new(XzEncoder::new(text.as_bytes())),
        _ => Box::new(ZstdEncoder::new(text.as_bytes())),
    };
    ReaderStream::new(encoder).map_ok(Vec::from).try_concat().await.unwrap()
}

fn rows(ids: std::ops::Range<u32>) -> String {
    ids.map(|id| format!("{id},{}.5\n", id % 10)).collect()
}

#[tokio::test]
async fn every_stream_of_every_codec_is_read() {
    for codec in ["gz", "bz2", "xz", "zst"] {
        let mut file = Vec::new();
        for text in [String::new(), format!("id,price\n{}", rows(0..100)), String::new(), rows(100..30_000), rows(0..7)]
        {
            let skippable = [0x5a, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9];
            file.extend(skippable.iter().filter(|_| codec == "zst"));
            file.extend(compressed(codec, &text).await);
        }
        let name = format!("t.csv.{codec}");
        assert_eq!(counts_in(&name, &file, &[], "").await, "30007: id=30000 price=10", "{codec}");
        assert!(refusal_of(&name, &file[..file.len() - 5], &[]).await.contains(&name), "{codec}");
    }
}

#[tokio::test]
async fn a_repeated_header_is_no_row() {
    for header in ["id,price\n", "\u{feff}id,price\n", "\u{feff}\"id\",\"price\"\r\n", "id,price\n--,-----\n"] {
        let text: String = [0..100, 100..30_000, 0..5].map(|ids| format!("{header}{}", rows(ids))).concat();
        assert_eq!(counts_in("t.csv", &text, &[], "repeats its header").await, "30005: id=30000 price=10", "{header}");
    }
    assert_eq!(counts_in("t.csv", "id\n1\n2\nid\n3\n", &[], "repeats its header").await, "3: id=3");
    assert_eq!(counts_in("t.csv", "word\nan\nword\nor\n", &[], "equals its header").await, "3: word=3");
}

#[tokio::test]
async fn a_row_of_units_is_left_out() {
    for units in [",EUR", "[-],(per box)", "count,kg m-3", ",°C", "n/a,%"] {
        let text = format!("id,price\n{units}\n{}", rows(0..50));
        assert_eq!(counts_in("t.csv", &text, &[], "row of units").await, "50: id=50 price=10", "{units}");
    }
    let text = format!("id,price\n,EUR\n{}", rows(0..50));
    assert_eq!(counts_in("t.csv", &text, &["header=true"], "\"EUR\"").await, "51: id=50 price=11");
    for (first, odd) in [("50,kg", "\"kg\""), (",5 kg", "\"5 kg\""), (",unknown", "\"unknown\"")] {
        let text = format!("id,price\n{first}\n{}", rows(0..50));
        assert!(counts_in("t.csv", &text, &[], odd).await.starts_with("51:"), "{first}");
    }
}

#[tokio::test]
async fn an_odd_cell_among_numbers_is_named() {
    for before in [20, 30_000] {
        let text = format!("id,price\n{}7,tbd\n{}", rows(0..before), rows(0..20));
        let all = format!("{}: id={before}", before + 21);
        assert_eq!(
            counts_in("t.csv", &text, &[], "\"tbd\" among the numbers of price").await,
            format!("{all} price=11")
        );
        assert_eq!(counts_in("t.csv", &text, &["null=tbd"], "").await, format!("{all} price=10"));
        assert_eq!(counts_in("t.csv", &text, &["text=price"], "").await, format!("{all} price=11"));
        assert_eq!(counts_in("t.csv", &text, &["columns=id"], "").await, all);
    }
    let lines = format!("{}{{\"x\":\"tbd\"}}\n", "{\"x\":1}\n".repeat(30));
    assert_eq!(counts_in("t.jsonl", &lines, &[], "\"tbd\"").await, "31: x=2");
    assert_eq!(counts_in("t.csv", "size\n1\n2\nS\nM\n3\n", &[], "").await, "5: size=5");
}

#[tokio::test]
async fn headers_that_differ_in_case_name_one_column() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("a.csv"), format!("Id,price\n{}", rows(0..10)));
    write(&folder.path().join("b.csv"), format!("ID,price\n{}", rows(5..15)));
    assert_eq!(counts(folder.path(), &[], "Id and ID").await, "20: Id=15 price=10");
}

#[tokio::test]
async fn other_kinds_of_file_are_named() {
    let tar = [&b"t.csv"[..], &[0; 252], b"ustar\0", &[0; 249], b"a,b\n1,2\n"].concat();
    for (bytes, kind) in [
        (&b"PK\x03\x04\x14\0\0\0xl/worksheets/sheet1.xml"[..], "Excel spreadsheet"),
        (b"PK\x03\x04\x14\0mimetypeapplication/vnd.oasis.opendocument.spreadsheet", "OpenDocument"),
        (b"PK\x03\x04\x14\0\0\0orders.csv", "zip archive"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Excel"),
        (b"ORC\x11\0\0\n\x06", "ORC file"),
        (b"SQLite format 3\0\x10\0\x01\x01", "SQLite database"),
        (&tar, "tar archive"),
    ] {
        for name in ["export", "t.csv"] {
            let refusal = refusal_of(name, bytes, &[]).await;
            assert!(refusal.contains(kind), "{refusal}");
        }
    }
    assert_eq!(counts_in("t.csv", "ORCID,name\n1,a\n", &[], "").await, "1: ORCID=1 name=1");
}
