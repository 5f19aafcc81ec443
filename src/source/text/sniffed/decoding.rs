//! From a file's bytes to UTF-8: compression, byte-order marks, UTF-16 and legacy code pages.

use std::borrow::Cow;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::{Result, exec_err};
use datafusion::object_store::ObjectMeta;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, future, stream};

use super::compression::Compression;
use super::foreign::foreign_kind;
use super::json;
use crate::source::store::Fetcher;
use crate::source::text::table::MOST_LINE_BYTES;

/// The text that a file's layout is judged by: this many bytes, and more until there are lines.
const HEAD_BYTES: usize = 128 << 10;
const HEAD_LINES: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) struct Decoding {
    compression: Compression,
    pub encoding: &'static Encoding,
    /// Whether the encoding is a code page that the file does not mark.
    pub is_guess: bool,
}

impl Decoding {
    /// Also returns the start of the text, and whether that is all of it.
    pub async fn of(
        fetcher: &Arc<Fetcher>,
        object: &ObjectMeta,
        declared: Option<&'static Encoding>,
    ) -> Result<(Self, Vec<u8>, bool)> {
        let first = fetcher.read_and_keep(object, 0..object.size.min(HEAD_BYTES as u64)).await?;
        let raw = fetcher.stream(object, first.len() as u64, HEAD_BYTES as u64);
        let compression = Compression::of(&first);
        let mut pieces = compression.decompress(stream::iter([Ok(first)]).chain(raw).boxed());
        let (mut head, mut lines, mut is_whole) = (Vec::new(), 0, false);
        // JSON may be one line, however long. Leaving out zeros and marks does for UTF-16.
        let mut is_json = None;
        let opens_json = |head: &[u8]| {
            json::start(&Vec::from_iter(head.iter().copied().filter(|byte| (1..0x80).contains(byte)))).is_some()
        };
        while !is_whole {
            if head.len() >= HEAD_BYTES && (lines >= HEAD_LINES || *is_json.get_or_insert_with(|| opens_json(&head))) {
                break;
            }
            if head.len() > (lines + 1) * MOST_LINE_BYTES {
                return exec_err!(
                    "line {} is longer than {} MiB, which is the limit",
                    lines + 1,
                    MOST_LINE_BYTES >> 20
                );
            }
            let piece = pieces.try_next().await?;
            is_whole = piece.is_none();
            lines += piece.iter().map(|piece| memchr::memchr2_iter(b'\n', b'\r', piece).count()).sum::<usize>();
            head.extend(piece.unwrap_or_default());
        }
        if let Some(kind) = foreign_kind(&head) {
            return exec_err!("it is {kind}");
        }
        let marked =
            Encoding::for_bom(&head).map(|(encoding, _)| encoding).or(declared).or_else(|| unmarked_unicode(&head));
        let encoding = marked.unwrap_or_else(|| {
            let mut detector = chardetng::EncodingDetector::new(chardetng::Iso2022JpDetection::Deny);
            detector.feed(&head, is_whole);
            detector.guess(None, chardetng::Utf8Detection::Deny)
        });
        let text = if encoding == UTF_8 {
            strip_mark(&head).to_vec()
        } else {
            encoding.decode(&head).0.into_owned().into_bytes()
        };
        // A stray zero byte is an export's fault, but many mean binary data.
        if 100 * text.iter().take(4096).filter(|&&byte| byte == 0).count() > text.len().min(4096) {
            return exec_err!("it is not Parquet, Arrow, or text in UTF-8, UTF-16 or a code page");
        }
        let decoding = Self { compression, encoding, is_guess: marked.is_none() };
        if is_whole || !json::needs_more(&text) {
            return Ok((decoding, text, is_whole));
        }
        let (text, is_whole) = decoding.first_json_value(fetcher, object).await?;
        Ok((decoding, text, is_whole))
    }

    /// The text to a little past its first value or the limit, and whether that is all of it.
    async fn first_json_value(&self, fetcher: &Arc<Fetcher>, object: &ObjectMeta) -> Result<(Vec<u8>, bool)> {
        let mut pieces = self.text(fetcher, object, 0);
        let mut text = Vec::new();
        let mut next_look = 0;
        while let Some(piece) = pieces.try_next().await? {
            text.extend(piece);
            if text.len() > next_look {
                if !json::needs_more(&text) {
                    return Ok((text, false));
                }
                next_look = (4 * text.len()).min(text.len().max(MOST_LINE_BYTES));
            }
        }
        Ok((text, true))
    }

    pub fn is_seekable(&self) -> bool {
        self.compression == Compression::None && self.encoding.is_ascii_compatible()
    }

    /// Decodes whole lines of a seekable file.
    pub fn decode_lines<'a>(&self, lines: &'a [u8]) -> Cow<'a, [u8]> {
        if self.encoding == UTF_8 {
            strip_mark(lines).into()
        } else {
            self.encoding.decode_without_bom_handling(lines).0.into_owned().into_bytes().into()
        }
    }

    /// The whole text after its first `skip` bytes, in pieces that are not empty.
    pub fn text(
        &self,
        fetcher: &Arc<Fetcher>,
        object: &ObjectMeta,
        mut skip: usize,
    ) -> BoxStream<'static, Result<Vec<u8>>> {
        let pieces = self.compression.decompress(fetcher.stream(object, 0, 2 << 20));
        // Decompressors hand over a few kilobytes at a time.
        let pieces =
            pieces.try_chunks(if self.compression == Compression::None { 1 } else { 256 }).map_err(|failure| failure.1);
        // Invalid UTF-8 is left as it is: replacing it would make different values equal.
        let mut decoder = (self.encoding != UTF_8).then(|| self.encoding.new_decoder());
        let mut is_first = true;
        let decode = move |pieces: Vec<Bytes>| {
            let bytes = pieces.concat();
            let mut text = match &mut decoder {
                Some(decoder) => {
                    let mut text = String::with_capacity(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(0));
                    // The buffer holds the most that the bytes can become, so all of them are read.
                    let _ = decoder.decode_to_string(&bytes, &mut text, false);
                    text.into_bytes()
                }
                None if std::mem::take(&mut is_first) => strip_mark(&bytes).to_vec(),
                None => bytes,
            };
            skip -= text.drain(..skip.min(text.len())).len();
            text
        };
        pieces.map_ok(decode).try_filter(|text| future::ready(!text.is_empty())).boxed()
    }
}

fn strip_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

/// UTF-16 shows in the zero bytes of its ASCII characters, and UTF-8 in being valid.
pub(crate) fn unmarked_unicode(head: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| head.iter().skip(first).step_by(2).take(512).filter(|&&byte| byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, odd) if odd > 8 * even + 1 => Some(UTF_16LE),
        (even, odd) if even > 8 * odd + 1 => Some(UTF_16BE),
        _ => str::from_utf8(head).err().is_none_or(|invalid| invalid.error_len().is_none()).then_some(UTF_8),
    }
}
