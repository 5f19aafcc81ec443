//! The columns that a table's folders give.

use datafusion::common::ScalarValue;
use datafusion::object_store::ObjectMeta;
use percent_encoding::percent_decode_str;

use super::data_file::DataFile;

/// Hive writes the characters that a path cannot hold as `%XX`.
fn unescaped(text: &str) -> String {
    percent_decode_str(text).decode_utf8().map_or_else(|_| text.to_string(), Into::into)
}

/// Reads the `key=value` folders below the first `root_depth` as columns of text. Also returns the keys.
pub(in crate::source) fn with_partitions(root_depth: usize, objects: Vec<ObjectMeta>) -> (Vec<DataFile>, Vec<String>) {
    let mut keys: Vec<String> = Vec::new();
    let file = |object: ObjectMeta| {
        let mut folders: Vec<_> = object.location.as_ref().split('/').skip(root_depth).collect();
        folders.pop();
        let mut partition_values: Vec<(String, ScalarValue)> = Vec::new();
        for (key, value) in
            folders.into_iter().filter_map(|folder| folder.split_once('=')).filter(|pair| !pair.0.is_empty())
        {
            let (key, value) = (unescaped(key), (value != "__HIVE_DEFAULT_PARTITION__").then(|| unescaped(value)));
            keys.extend((!keys.contains(&key)).then(|| key.clone()));
            partition_values.push((key, ScalarValue::Utf8View(value)));
        }
        DataFile { partition_values, prefers_stored: true, ..DataFile::new(object) }
    };
    (objects.into_iter().map(file).collect(), keys)
}
