//! What the user has settled about a text file.

use encoding_rs::Encoding;

/// Whatever is `None` is worked out from the file.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Hints {
    pub delimiter: Option<u8>,
    /// `Some(None)` for no quoting, and likewise for `escape`.
    pub quote: Option<Option<u8>>,
    pub escape: Option<Option<u8>>,
    pub encoding: Option<&'static Encoding>,
    pub skip_rows: Option<usize>,
    pub skip_footer: Option<usize>,
    pub header: Option<bool>,
    /// The cells that are null in every column, beside empty ones.
    pub nulls: Option<Vec<String>>,
    pub text: TextColumns,
    /// The member of a JSON object that holds the records. Empty if the objects are the records.
    pub records: Option<String>,
}

impl Hints {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The columns that are compared as text whatever they look like.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum TextColumns {
    #[default]
    Detected,
    Named(Vec<String>),
    All,
}

impl TextColumns {
    pub(super) fn includes(&self, column: &str) -> bool {
        match self {
            Self::Detected => false,
            Self::Named(names) => names.iter().any(|name| name == column),
            Self::All => true,
        }
    }
}
