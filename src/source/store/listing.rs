//! The columns that a table's folders give.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::ScalarValue;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::object_store::ObjectMeta;

use super::data_file::DataFile;

/// Reads Hive's `key=value` folders as columns of text.
pub(in crate::source) fn with_partitions(
    url: &ListingTableUrl,
    objects: Vec<ObjectMeta>,
) -> (Vec<DataFile>, Vec<FieldRef>) {
    let pairs = |object: &ObjectMeta| {
        let mut folders: Vec<_> = url.strip_prefix(&object.location).into_iter().flatten().collect();
        folders.pop();
        folders
            .into_iter()
            .filter_map(|folder| folder.split_once('='))
            .map(|(key, value)| (key.to_string(), value.to_string()))
            .collect::<Vec<_>>()
    };
    let mut keys: Vec<String> = Vec::new();
    for (key, _) in objects.iter().flat_map(pairs) {
        if !keys.contains(&key) {
            keys.push(key);
        }
    }
    let files = objects.into_iter().map(|object| {
        let pairs = pairs(&object);
        let value = |key: &String| {
            pairs
                .iter()
                .find(|pair| pair.0 == *key)
                .map(|pair| pair.1.clone())
                .filter(|value| value != "__HIVE_DEFAULT_PARTITION__")
        };
        DataFile { partition_values: keys.iter().map(|key| ScalarValue::Utf8View(value(key))).collect(), object }
    });
    (files.collect(), keys.iter().map(|key| Arc::new(Field::new(key, DataType::Utf8View, true))).collect())
}
