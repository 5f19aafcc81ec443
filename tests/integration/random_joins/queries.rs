//! Random queries over the tables, and random settings to run them under.

use datafusion::config::ConfigOptions;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::tables::{TABLES, VIEWS};

/// Each setting, its default, and its other values.
const SETTINGS: [(&str, &str, &[&str]); 19] = [
    ("execution.target_partitions", "3", &["1", "2", "8"]),
    ("execution.batch_size", "8192", &["7"]),
    ("execution.collect_statistics", "true", &["false"]),
    ("execution.parquet.pushdown_filters", "false", &["true"]),
    ("execution.parquet.reorder_filters", "false", &["true"]),
    ("execution.perfect_hash_join_small_build_threshold", "1024", &["0"]),
    ("execution.hash_join_buffering_capacity", "0", &["1000000"]),
    ("optimizer.prefer_hash_join", "true", &["false"]),
    ("optimizer.enable_piecewise_merge_join", "false", &["true"]),
    ("optimizer.repartition_joins", "true", &["false"]),
    ("optimizer.hash_join_single_partition_threshold", "1048576", &["0"]),
    ("optimizer.hash_join_single_partition_threshold_rows", "131072", &["0", "10"]),
    ("optimizer.hash_join_inlist_pushdown_max_distinct_values", "150", &["0"]),
    ("optimizer.preserve_file_partitions", "0", &["1"]),
    ("optimizer.prefer_existing_sort", "false", &["true"]),
    ("optimizer.filter_null_join_keys", "false", &["true"]),
    ("optimizer.use_statistics_registry", "false", &["true"]),
    ("optimizer.top_down_join_key_reordering", "true", &["false"]),
    ("optimizer.repartition_file_min_size", "1048576", &["1"]),
];

const JOINS: [&str; 18] = [
    "JOIN",
    "JOIN",
    "JOIN",
    "JOIN",
    "JOIN",
    "JOIN",
    "JOIN",
    "JOIN",
    "LEFT JOIN",
    "LEFT JOIN",
    "LEFT JOIN",
    "RIGHT JOIN",
    "FULL JOIN",
    "LEFT SEMI JOIN",
    "LEFT ANTI JOIN",
    "RIGHT SEMI JOIN",
    "RIGHT ANTI JOIN",
    "LEFT JOIN",
];

pub struct Setting {
    name: &'static str,
    value: &'static str,
    is_changed: bool,
}

impl Setting {
    pub fn apply(&self, config: &mut ConfigOptions) {
        config.set(&format!("datafusion.{}", self.name), self.value).unwrap();
    }

    pub fn statement(&self) -> Option<String> {
        self.is_changed.then(|| format!("SET datafusion.{} = {};\n", self.name, self.value))
    }
}

pub struct Generator(Pcg64Mcg);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(Pcg64Mcg::seed_from_u64(seed))
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.0).unwrap().clone()
    }

    /// A value for each of the settings.
    pub fn settings(&mut self) -> [Setting; SETTINGS.len()] {
        let changed_share = self.pick(&[0.0, 0.15, 0.4]);
        SETTINGS.map(|(name, default, others)| {
            let is_changed = self.0.random_bool(changed_share);
            Setting { name, value: if is_changed { self.pick(others) } else { default }, is_changed }
        })
    }

    pub fn statement(&mut self) -> String {
        let (from, tables) = self.from(1, 6);
        let [a, b, c] = [(); 3].map(|()| self.column(&tables));
        let body = format!("FROM {from} WHERE {}", self.filter(&tables));
        match self.0.random_range(0..8) {
            0 => format!("SELECT count(*), sum({a}), min({b}) {body}"),
            1 => format!("SELECT {a}, count(*), max({b}) {body} GROUP BY {a}"),
            2 => format!("SELECT {a} AS x, {b} AS y {body} ORDER BY x, y LIMIT 5"),
            // Output columns that share a bare name.
            3 | 4 => format!(
                "SELECT {} {body}",
                tables.iter().map(|table| format!("{table}.a")).collect::<Vec<_>>().join(", ")
            ),
            _ => format!("SELECT {a} AS a, {b} AS b, {c} AS c {body}"),
        }
    }

    fn subquery(&mut self, depth: u32) -> String {
        let (from, tables) = self.from(depth, 4);
        let [a, b, c] = [(); 3].map(|()| self.column(&tables));
        let (text, filter) = (self.pick(&tables), self.filter(&tables));
        format!("SELECT {a} AS a, {b} AS b, {text}.s AS s, {c} AS c FROM {from} WHERE {filter}")
    }

    /// A `FROM` clause, and the names by which its tables' columns can be reached.
    fn from(&mut self, depth: u32, most_tables: usize) -> (String, Vec<String>) {
        let mut unaliased = Vec::new();
        let (mut from, first) = self.relation(0, depth, &mut unaliased);
        let mut visible = vec![first];
        for position in 1..self.0.random_range(2..most_tables) {
            let (kind, (relation, name)) = (self.pick(&JOINS), self.relation(position, depth, &mut unaliased));
            let condition = if position == 1 && self.0.random_bool(0.15) {
                format!("USING ({})", self.pick(&["a", "c", "a, c"]))
            } else {
                let conditions = (0..self.pick(&[1, 1, 1, 2, 2, 3])).map(|turn| self.condition(turn, &visible, &name));
                format!("ON {}", conditions.collect::<Vec<_>>().join(" AND "))
            };
            from += &format!(" {kind} {relation} {condition}");
            match kind {
                "LEFT SEMI JOIN" | "LEFT ANTI JOIN" => {}
                "RIGHT SEMI JOIN" | "RIGHT ANTI JOIN" => visible = vec![name],
                _ => visible.push(name),
            }
        }
        (from, visible)
    }

    fn relation(&mut self, position: usize, depth: u32, unaliased: &mut Vec<&'static str>) -> (String, String) {
        let (table, other) = (self.pick(&TABLES), self.pick(&TABLES));
        let relation = match self.0.random_range(0..if depth == 0 { 14 } else { 17 }) {
            0..=2 if !unaliased.contains(&table.rsplit('.').next().unwrap()) => {
                unaliased.extend(table.rsplit('.').next());
                return (table.to_string(), table.to_string());
            }
            0..=9 => table.to_string(),
            10 | 11 => self.pick(&VIEWS).to_string(),
            12 => format!("(SELECT a, b, min(s) AS s, max(c) AS c FROM {table} GROUP BY a, b)"),
            13 => format!("(SELECT a, b, s, c FROM {table} UNION ALL SELECT c, b, s, a FROM {other})"),
            _ => format!("({})", self.subquery(depth - 1)),
        };
        (format!("{relation} AS t{position}"), format!("t{position}"))
    }

    fn column(&mut self, tables: &[String]) -> String {
        format!("{}.{}", self.pick(tables), self.pick(&["a", "a", "b", "c", "c"]))
    }

    /// The first of a join's conditions is mostly a key.
    fn condition(&mut self, turn: usize, visible: &[String], table: &str) -> String {
        let (earlier, other, own) = (self.column(visible), self.column(visible), self.column(&[table.to_string()]));
        let text = self.pick(visible);
        match self.0.random_range(if turn == 0 { 0..15 } else { 6..24 }) {
            0..=9 => format!("{earlier} = {own}"),
            10 => format!("{earlier} + 1 = {own}"),
            11 => format!("{earlier} + {other} = {own}"),
            12 => format!("({earlier} IS NOT DISTINCT FROM {own})"),
            13 => format!("{text}.s = {table}.s"),
            14 | 15 => format!("{earlier} < {own}"),
            16 => format!("({earlier} <> {own} OR {other} IS NULL)"),
            17 => format!("(({earlier} < 5 AND {own} > 3) OR ({other} > 8 AND {own} IS NULL))"),
            18 => format!("{own} > 2"),
            19 => format!("{earlier} <> {own}"),
            // These can fail.
            20 => format!("20 / ({earlier} - {own}) > 2"),
            21 => format!("{own} % {earlier} = 1"),
            22 => format!("CAST({text}.s AS BIGINT) >= {own}"),
            _ => format!("CAST({text}.s AS BIGINT) = {own}"),
        }
    }

    fn filter(&mut self, tables: &[String]) -> String {
        let (column, other, table) = (self.column(tables), self.column(tables), self.pick(&TABLES));
        match self.0.random_range(0..12) {
            0 => format!("{column} % 3 <> 1"),
            1 => format!("{column} = 4"),
            2 => format!("{column} < 6 AND {other} > 1"),
            3 => format!("({column} IS NULL OR {other} > 4)"),
            4 => format!("{column} IN (SELECT a FROM small JOIN {table} AS i USING (a))"),
            5 => format!("{column} NOT IN (SELECT c FROM {table} AS i WHERE a > 15)"),
            6 => format!("EXISTS (SELECT 1 FROM {table} AS i WHERE i.a = {column} AND i.c <> {other})"),
            7 => format!("({other} = 2 OR EXISTS (SELECT 1 FROM {table} AS i WHERE i.a = {column}))"),
            8 => format!("{column} >= (SELECT min(i.c) FROM {table} AS i WHERE i.a = {other})"),
            _ => "true".to_string(),
        }
    }
}
