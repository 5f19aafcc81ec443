//! The options of an analysis, by the names of `ndv analyze`'s flags.

use std::str::FromStr;

use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::config::ExtensionOptions;
use encoding_rs::Encoding;

use crate::options::NdvOptions;
use crate::sampler::SampleSize;
use crate::source::open::path::{Hints, TextColumns};

const NAMES: &str = "columns, by, exact, sample_rows, max_error, seed, model, backend, rate, blocks, block_rows, \
    sample_only, delimiter, quote, escape, null, text, encoding, skip_rows, skip_footer, header and records";

pub(crate) const MAX_BLOCKS: u64 = 65_535;
pub(crate) const MAX_BLOCK_ROWS: u64 = 1 << 30;

/// What [`analyze_paths`](crate::analyze_paths) counts, and how it reads.
#[derive(Debug, Clone, Default)]
pub struct AnalyzeOptions {
    /// The columns to count, or all if it is empty. `a.b` is the field `b` of the struct `a`.
    pub columns: Vec<String>,
    /// Each group of rows that have the same values in these columns is analysed apart.
    pub by: Vec<String>,
    /// The `ndv.*` settings that differ from the session's.
    pub(crate) settings: Vec<(String, String)>,
    pub(crate) exact: bool,
    pub(crate) rate: Option<f64>,
    pub(crate) blocks: Option<u64>,
    pub(crate) block_rows: Option<u64>,
    pub(crate) sample_only: bool,
    pub(crate) hints: Hints,
}

/// A value, or what it must be.
type Parsed<T> = Result<T, &'static str>;

impl AnalyzeOptions {
    /// Sets an option by the name of its flag of `ndv analyze`, such as `sample_rows`, `exact` or `delimiter`.
    ///
    /// A switch takes `true` or `false`, and a list has commas between its items. Each `null` adds one.
    ///
    /// # Errors
    ///
    /// If there is no such option, or it does not take that value.
    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let name = name.replace('-', "_");
        if ["sample_rows", "max_error", "seed", "model", "backend"].contains(&name.as_str()) {
            NdvOptions::default().set(&name, value)?;
            self.settings.push((name, value.to_string()));
            return Ok(());
        }
        match self.set_own(&name, value) {
            Ok(true) => Ok(()),
            Ok(false) => config_err!("an analysis has no option {name}; it has {NAMES}"),
            Err(cause) => Err(config_datafusion_err!("{name} cannot be '{value}': {cause}")),
        }
    }

    /// Returns whether there is such an option.
    fn set_own(&mut self, name: &str, value: &str) -> Parsed<bool> {
        let list = || value.split(',').filter(|item| !item.is_empty()).map(String::from).collect::<Vec<_>>();
        let switch = || value.to_lowercase().parse::<bool>().map_err(|_| "it must be true or false");
        match name {
            "columns" => self.columns = list(),
            "by" => self.by = list(),
            "exact" => self.exact = switch()?,
            "rate" => self.rate = Some(rate(value)?),
            "blocks" => self.blocks = Some(up_to(value, MAX_BLOCKS)?),
            "block_rows" => self.block_rows = Some(up_to(value, MAX_BLOCK_ROWS)?),
            "sample_only" => self.sample_only = switch()?,
            "delimiter" => self.hints.delimiter = Some(delimiter(value)?),
            "quote" => self.hints.quote = Some(optional_character(value)?.0),
            "escape" => self.hints.escape = Some(optional_character(value)?.0),
            "null" => self.hints.nulls.get_or_insert_default().push(value.to_string()),
            "text" => self.hints.text = text_columns(list()),
            "encoding" => self.hints.encoding = Some(encoding(value)?),
            "skip_rows" => self.hints.skip_rows = Some(whole_number(value)?),
            "skip_footer" => self.hints.skip_footer = Some(whole_number(value)?),
            "header" => self.hints.header = Some(switch()?),
            "no_header" => self.hints.header = Some(!switch()?),
            "records" => self.hints.records = Some(value.to_string()),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// `settings` as these options change them, unless the options contradict each other.
    pub(super) fn checked(&self, mut settings: NdvOptions) -> Result<NdvOptions> {
        self.settings.iter().try_for_each(|(name, value)| settings.set(name, value))?;
        let sizes = [self.exact, self.rate.is_some(), self.blocks.is_some()];
        if sizes.into_iter().filter(|&is_set| is_set).count() > 1 {
            return config_err!("only one of exact, rate and blocks can be set");
        }
        if self.blocks.is_some() != self.block_rows.is_some() {
            return config_err!("blocks and block_rows must be set together");
        }
        if !self.by.is_empty() && (self.rate.is_some() || self.blocks.is_some() || self.sample_only) {
            return config_err!("by cannot be used with rate, blocks or sample_only");
        }
        Ok(settings)
    }

    pub(super) fn size(&self) -> SampleSize {
        match (self.rate, self.blocks.zip(self.block_rows)) {
            _ if self.exact => SampleSize::Exact,
            (Some(rate), _) => SampleSize::Rows(rate),
            (_, Some((count, rows))) => SampleSize::Blocks { count, rows },
            _ => SampleSize::Budget,
        }
    }
}

fn whole_number<T: FromStr>(text: &str) -> Parsed<T> {
    text.parse().map_err(|_| "it must be a whole number that is not negative")
}

fn up_to(text: &str, most: u64) -> Parsed<u64> {
    Some(whole_number(text)?).filter(|count| (1..=most).contains(count)).ok_or("it is 0, or over the limit")
}

pub(crate) fn rate(text: &str) -> Parsed<f64> {
    text.parse().ok().filter(|&rate| rate > 0.0 && rate <= 1.0).ok_or("it must be in (0, 1]; for 10% write 0.1")
}

/// A quote or an escape, or that there is none.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Character(pub Option<u8>);

pub(crate) fn optional_character(text: &str) -> Parsed<Character> {
    match text.as_bytes() {
        b"" | b"none" => Ok(Character(None)),
        b"\\\\" => Ok(Character(Some(b'\\'))),
        [byte] if !b"\r\n".contains(byte) => Ok(Character(Some(*byte))),
        _ => Err("it must be one ASCII character, or \"none\""),
    }
}

pub(crate) fn delimiter(text: &str) -> Parsed<u8> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("it must be one ASCII character other than a quote, or \"tab\""),
    }
}

pub(crate) fn encoding(label: &str) -> Parsed<&'static Encoding> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("no such encoding")
}

/// To name none is to name all.
pub(crate) fn text_columns(names: Vec<String>) -> TextColumns {
    if names.is_empty() { TextColumns::All } else { TextColumns::Named(names) }
}
