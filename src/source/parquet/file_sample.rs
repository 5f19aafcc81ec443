//! Choosing whose footers to read, in a table of very many files.

use crate::source::store::DataFile;

const SAMPLED_FILES: usize = 400;
/// Files whose bytes for each row are this many times the median, or that far below it, stand out.
const OUTLIER_RATIO: f64 = 1.5;
const MOST_OUTLIERS: usize = 100;

/// Some of `files` in their order, each with the number of files that it stands for.
///
/// Where a log has each file's rows, those that stand out are all taken, and the weighted rows add
/// up to the table's.
pub(super) fn sample_of_files(files: &[DataFile]) -> Vec<(DataFile, f64)> {
    let logged: Option<Vec<_>> = files.iter().map(|file| Some(file.logged_rows? as f64)).collect();
    let weights = match logged {
        Some(rows) => by_logged_rows(files, rows),
        None => systematic(&Vec::from_iter(files.iter().map(|file| file.object.size as f64))),
    };
    files.iter().zip(weights).filter(|(_, weight)| *weight > 0.0).map(|(file, weight)| (file.clone(), weight)).collect()
}

/// A systematic sample in proportion to `sizes`. Each chosen one has one over its chance (Horvitz
/// and Thompson's weight), and the others have 0.
fn systematic(sizes: &[f64]) -> Vec<f64> {
    let (step, mut passed) = (sizes.iter().sum::<f64>().max(1.0) / SAMPLED_FILES as f64, 0.5);
    let weight = |size: &f64| {
        let (before, share) = (passed, size / step);
        passed += share;
        if f64::floor(passed) > f64::floor(before) { 1.0 / share.min(1.0) } else { 0.0 }
    };
    sizes.iter().map(weight).collect()
}

fn by_logged_rows(files: &[DataFile], mut rows: Vec<f64>) -> Vec<f64> {
    let outliers = outliers(files, &rows);
    outliers.iter().for_each(|&file| rows[file] = 0.0);
    let mut weights = systematic(&rows);
    // The files that were left to chance share out the rows that the certain ones do not hold.
    let held = |counts: fn(f64) -> bool| -> f64 {
        rows.iter().zip(&weights).filter(|(_, weight)| counts(**weight)).map(|(rows, weight)| rows * weight).sum()
    };
    let scale = (rows.iter().sum::<f64>() - held(|weight| weight == 1.0)) / held(|weight| weight > 1.0);
    weights.iter_mut().filter(|weight| **weight > 1.0).for_each(|weight| *weight *= scale);
    outliers.into_iter().for_each(|file| weights[file] = 1.0);
    weights
}

/// The files with the most bytes too many, or too few, for their rows.
fn outliers(files: &[DataFile], rows: &[f64]) -> Vec<usize> {
    let bytes = |file: usize| files[file].object.size as f64;
    let mut filled = Vec::from_iter((0..files.len()).filter(|&file| rows[file] > 0.0));
    let mut densities = Vec::from_iter(filled.iter().map(|&file| bytes(file) / rows[file]));
    densities.sort_by(f64::total_cmp);
    let expected = |file: usize| rows[file] * densities[densities.len() / 2];
    filled.retain(|&file| !(1.0 / OUTLIER_RATIO..OUTLIER_RATIO).contains(&(bytes(file) / expected(file))));
    filled.sort_by_key(|&file| std::cmp::Reverse((bytes(file) - expected(file)).abs() as u64));
    filled.truncate(MOST_OUTLIERS);
    filled
}

#[cfg(test)]
mod tests {
    use datafusion::datasource::listing::PartitionedFile;

    use super::*;

    #[test]
    fn logged_rows_add_up_and_an_odd_file_is_always_taken() {
        let file = |number: u64| {
            let rows = if number == 7 { 500_000 } else { 100 + number * 7919 % 900 };
            let bytes = rows * if number == 1234 { 40 } else { 4 };
            DataFile {
                logged_rows: Some(rows),
                ..DataFile::new(PartitionedFile::new(format!("{number}"), bytes).object_meta)
            }
        };
        let files = Vec::from_iter((0..3000).map(file));
        let sample = sample_of_files(&files);
        let rows: f64 = sample.iter().map(|(file, weight)| file.logged_rows.unwrap() as f64 * weight).sum();
        assert_eq!(rows.round() as u64, files.iter().filter_map(|file| file.logged_rows).sum::<u64>());
        assert!(sample.iter().any(|(file, weight)| file.object.location.as_ref() == "1234" && *weight == 1.0));
        assert!(sample.len() <= SAMPLED_FILES + 1);
    }
}
