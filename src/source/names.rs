//! Names for the columns of a file that has left some blank, or used one twice.

use std::collections::{HashMap, HashSet};

/// Blank names become `column_3`, and repeated ones `name_2`.
pub(crate) fn distinct_names(names: impl Iterator<Item = String>) -> Vec<String> {
    let names: Vec<_> = names.collect();
    let mut taken: HashSet<_> = names.iter().cloned().collect();
    let mut uses: HashMap<String, usize> = HashMap::new();
    let mut distinct = Vec::new();
    for (index, given) in names.into_iter().enumerate() {
        let stem = if given.is_empty() { format!("column_{}", index + 1) } else { given.clone() };
        let uses = uses.entry(stem.clone()).or_default();
        distinct.push(loop {
            *uses += 1;
            let name = if *uses == 1 { stem.clone() } else { format!("{stem}_{uses}") };
            if name == given || taken.insert(name.clone()) {
                break name;
            }
        });
    }
    distinct
}

/// Finds the columns that files spell in different cases, as after a move between Hive and Spark.
#[derive(Default)]
pub(super) struct Spellings {
    /// For each name that is not the first of its spellings, that first one.
    first: HashMap<String, String>,
}

impl Spellings {
    /// `files` has the names of each file. Names that one file has side by side are different columns.
    pub fn of<'a, Names: Iterator<Item = &'a str>>(files: impl Iterator<Item = Names>) -> Self {
        let mut spellings: HashMap<String, Vec<&str>> = HashMap::new();
        let mut distinct = HashSet::new();
        let mut previous = Vec::new();
        for names in files.map(Vec::from_iter) {
            if names == previous {
                continue;
            }
            let mut in_file = HashSet::new();
            for name in &names {
                let folded = name.to_lowercase();
                let known = spellings.entry(folded.clone()).or_default();
                known.extend((!known.contains(name)).then_some(name));
                distinct.extend(in_file.replace(folded));
            }
            previous = names;
        }
        spellings.retain(|folded, _| !distinct.contains(folded));
        let others =
            spellings.values().flat_map(|all| all[1..].iter().map(|name| (name.to_string(), all[0].to_string())));
        Self { first: others.collect() }
    }

    /// The table's name for a file's column.
    pub fn usual<'a>(&'a self, name: &'a str) -> &'a str {
        self.first.get(name).map_or(name, String::as_str)
    }

    /// The other spellings of one of the table's names.
    pub fn others(&self, usual: &str) -> Vec<&str> {
        let mut others: Vec<_> = self.first.iter().filter(|of| of.1 == usual).map(|of| of.0.as_str()).collect();
        others.sort_unstable();
        others
    }

    pub fn notes(&self) -> Vec<String> {
        let note = |(other, usual)| format!("the columns {usual} and {other} of different files were taken for one");
        let mut notes: Vec<_> = self.first.iter().map(note).collect();
        notes.sort();
        notes
    }
}
