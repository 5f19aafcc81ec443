//! Compressed text. A file that was appended to, or written in parallel, holds several streams.

use std::io;

use async_compression::tokio::bufread::{BzDecoder, GzipDecoder, XzDecoder, ZstdDecoder};
use bytes::Bytes;
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio_util::io::{ReaderStream, StreamReader};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Compression {
    None,
    Gzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Compression {
    pub fn of(start: &[u8]) -> Self {
        match start {
            [0x1f, 0x8b, ..] => Self::Gzip,
            // The second is a frame that readers skip.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            // A block follows, or the end of an empty stream.
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
                Self::Bzip2
            }
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Self::Xz,
            _ => Self::None,
        }
    }

    /// The bytes of all streams. DataFusion's `convert_stream` stops after the first of all but gzip.
    pub fn decompress(self, file: BoxStream<'static, Result<Bytes>>) -> BoxStream<'static, Result<Bytes>> {
        macro_rules! all_streams {
            ($decoder:ident) => {{
                let mut decoder = $decoder::new(StreamReader::new(file.map_err(io::Error::from)));
                decoder.multiple_members(true);
                ReaderStream::new(decoder).err_into().boxed()
            }};
        }
        match self {
            Self::None => file,
            Self::Gzip => all_streams!(GzipDecoder),
            Self::Zstd => all_streams!(ZstdDecoder),
            Self::Bzip2 => all_streams!(BzDecoder),
            Self::Xz => all_streams!(XzDecoder),
        }
    }
}
