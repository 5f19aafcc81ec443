//! What people see: errors, warnings, progress and aligned tables.

use std::io::Write;
use std::time::Duration;

use datafusion::common::DataFusionError;
use indicatif::{ProgressBar, ProgressStyle};
use unicode_width::UnicodeWidthStr;

use crate::secrets::{one_line, redact};

pub(super) fn show_warnings() {
    let mut logger = env_logger::Builder::from_env(env_logger::Env::default().default_filter_or("datafusion_ndv=warn"));
    let is_detailed = std::env::var_os("RUST_LOG").is_some();
    logger.format(move |out, record| {
        if !is_detailed {
            return writeln!(out, "warning: {}", warning(record));
        }
        let message = record.args().to_string();
        writeln!(out, "[{} {} {}] {}", out.timestamp(), record.level(), record.target(), redact(&message))
    });
    // A host's logger stays.
    logger.try_init().ok();
    hide_caught_panics();
}

/// Gives `each` the warnings that the command would print. It does nothing if the process has a logger.
pub fn forward_warnings(each: fn(String)) {
    struct Forward(fn(String));

    impl log::Log for Forward {
        fn enabled(&self, metadata: &log::Metadata) -> bool {
            metadata.level() <= log::Level::Warn && metadata.target().starts_with("datafusion_ndv")
        }

        fn log(&self, record: &log::Record) {
            if self.enabled(record.metadata()) {
                self.0(warning(record));
            }
        }

        fn flush(&self) {}
    }

    if log::set_boxed_logger(Box::new(Forward(each))).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
        hide_caught_panics();
    }
}

fn warning(record: &log::Record) -> String {
    printable(&redact(&record.args().to_string()))
}

/// A decoder that panics on a corrupt file is caught, and reported as an error that names the file.
fn hide_caught_panics() {
    let default = std::panic::take_hook();
    std::panic::set_hook(Box::new(
        move |panic| if crate::threads::is_decoding() { log::debug!("{panic}") } else { default(panic) },
    ));
}

/// An error as the command reports it: its cause on one line, without secrets or control characters.
pub fn message(error: &DataFusionError) -> String {
    printable(&one_line(error))
}

pub(super) fn report(error: &DataFusionError) {
    eprintln!("error: {}", message(error));
}

/// Escapes what could move the cursor, retitle the window or reverse the text.
pub(super) fn printable(text: &str) -> String {
    let is_unsafe =
        |letter: char| letter.is_control() || matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|letter| if is_unsafe(letter) { letter.escape_default().to_string() } else { letter.to_string() })
        .collect()
}

/// A spreadsheet runs a cell that starts with `=`, `+`, `-` or `@` as a formula, so such a cell
/// gets an apostrophe before it.
pub(super) fn inert_cell(text: &str) -> String {
    let text = printable(text);
    if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        format!("'{text}")
    } else {
        text
    }
}

/// A bar on standard error, if that is a terminal. It clears itself when dropped.
pub(super) fn progress(label: &str, length: u64, counter: &str) -> ProgressBar {
    let template = format!("{label} {{bar:30}} {counter} {{elapsed}} {{msg}}");
    let style = ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

/// `1234567` as `1,234,567`.
pub(super) fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

/// Rows of cells under a header. The first `words` columns are aligned left, and the rest right.
pub(super) fn aligned(header: &[&str], words: usize, rows: impl Iterator<Item = Vec<String>>) -> String {
    let header = header.iter().map(ToString::to_string).collect();
    let rows: Vec<Vec<String>> = std::iter::once(header)
        .chain(rows)
        .map(|row: Vec<_>| row.iter().map(|cell| printable(cell)).collect())
        .collect();
    // One very long name must not push every row off the screen.
    let widths: Vec<_> = (0..rows[0].len())
        .map(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0).min(60))
        .collect();
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if column < words { format!("{cell}{padding}") } else { format!("{padding}{cell}") }
        });
        padded.collect::<Vec<_>>().join("  ") + "\n"
    };
    rows.iter().map(line).collect()
}
