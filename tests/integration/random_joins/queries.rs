//! Random queries over the tables, and random settings to run them under.

use datafusion::config::ConfigOptions;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::tables::{SORTED, TABLES, VIEWS};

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

/// `$v` and `$w` are columns. Sums of these floats are exact, and so the same in any order.
const AGGREGATES: [&str; 26] = [
    "count(*)",
    "count(*)",
    "count($v)",
    "count(DISTINCT $v)",
    "count(coalesce($v, 1))",
    "sum($v)",
    "sum($v + $w)",
    "sum(2)",
    "sum(DISTINCT $v)",
    "sum(coalesce($v, 7))",
    "sum($v * 4611686018427387905)",
    "sum(CAST($v AS BIGINT UNSIGNED))",
    "sum(CAST($v AS DECIMAL(22, 2)) * 1.5)",
    "sum(CAST($v AS DOUBLE))",
    "sum(60 / $v)",
    "avg($v)",
    "avg(CAST($v AS DECIMAL(22, 2)))",
    "avg(CAST($v AS DECIMAL(30, 3)))",
    "min($v)",
    "max(CAST($v AS VARCHAR))",
    "bool_and($v > 0)",
    "bool_or($v = $w)",
    "bit_and($v)",
    "bit_or($v)",
    "bit_xor($v)",
    "median($v)",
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

/// Where a statement's rows go.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sink {
    Client,
    Copy,
    Insert,
}

pub struct Statement {
    pub joined: String,
    /// A query that reads those rows as the table `joined`.
    pub outer: Option<String>,
    pub is_ordered: bool,
    pub sink: Sink,
}

impl Statement {
    pub fn plain(joined: String) -> Self {
        Self { joined, outer: None, is_ordered: false, sink: Sink::Client }
    }

    pub fn query(&self) -> String {
        match &self.outer {
            Some(outer) => outer.replace("FROM joined", &format!("FROM ({}) AS q", self.joined)),
            None => self.joined.clone(),
        }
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
        let mut has_small_batches = false;
        SETTINGS.map(|(name, default, others)| {
            // Stock's left piecewise merge join never ends if its unmatched rows fill whole batches.
            let may_hang = has_small_batches && name.ends_with("piecewise_merge_join");
            let is_changed = self.0.random_bool(changed_share) && !may_hang;
            has_small_batches |= is_changed && name.ends_with("batch_size");
            Setting { name, value: if is_changed { self.pick(others) } else { default }, is_changed }
        })
    }

    pub fn statement(&mut self) -> Statement {
        if self.0.random_bool(0.12) {
            return self.sorted_statement();
        }
        let most_tables = self.pick(&[3, 4, 6, 6]);
        let (from, tables) = self.from(1, most_tables);
        let body = format!("FROM {from} WHERE {}", self.filter(&tables));
        if self.0.random_bool(0.1) {
            // Output columns that share a bare name.
            let columns: Vec<_> = tables.iter().map(|table| format!("{table}.a")).collect();
            return Statement::plain(format!("SELECT {} {body}", columns.join(", ")));
        }
        let [x, y, z] = [(); 3].map(|()| self.value(&tables));
        let joined = format!("SELECT {x} AS x, {y} AS y, {z} AS z, {}.f AS f {body}", self.pick(&tables));
        let (outer, is_ordered) = self.outer_query();
        let sink = self.pick(&[[Sink::Client; 8].as_slice(), &[Sink::Copy, Sink::Insert]].concat());
        Statement { joined, outer: Some(outer), is_ordered: is_ordered && sink != Sink::Insert, sink }
    }

    /// Joins tables that declare an order, and returns the columns that they are sorted by.
    fn sorted_statement(&mut self) -> Statement {
        let [(a, x), (b, y), (c, z)] = [(); 3].map(|()| self.pick(&SORTED));
        let [first, second] = [(); 2].map(|()| self.pick(&["JOIN", "JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN"]));
        let [i, j, k] = [(); 3].map(|()| self.pick(&["b", "c", "a"]));
        let mut from = format!("{a} AS t0 {first} {b} AS t1 ON t0.{i} = t1.{j}");
        let mut z = format!("t2.{z}");
        match self.0.random_bool(0.3) {
            true => from += &format!(" {second} {c} AS t2 ON t1.{k} = t2.c"),
            false => z = "t1.b".to_string(),
        }
        let joined = format!("SELECT t0.{x} AS x, t1.{y} AS y, {z} AS z, t0.f AS f FROM {from}");
        let (outer, is_ordered) = match self.pick(&["x, y", "y, x", ""]) {
            "" => self.outer_query(),
            order => (format!("SELECT x, y FROM joined ORDER BY {order}"), true),
        };
        Statement { joined, outer: Some(outer), is_ordered, sink: Sink::Client }
    }

    /// A query over `joined`, and whether it fixes the order of its rows.
    fn outer_query(&mut self) -> (String, bool) {
        let [first, second] = [(); 2].map(|()| self.pick(&["", "", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"]));
        let limit = self.pick(&["", " LIMIT 1", " LIMIT 3", " LIMIT 9", " LIMIT 4 OFFSET 2"]);
        let extreme = self.pick(&["min", "max"]);
        let unordered = match self.0.random_range(0..33) {
            23.. => self.aggregation(),
            0..=3 => return (format!("SELECT x, y FROM joined ORDER BY x{first}, y{second}{limit}"), true),
            4 => return (format!("SELECT x FROM joined ORDER BY x{first}{limit}"), true),
            5 | 21 => return (format!("SELECT f FROM joined ORDER BY f{first}{limit}"), true),
            6 => {
                return (
                    format!("SELECT x, y, count(*) AS n FROM joined GROUP BY x, y ORDER BY x{first}, y{limit}"),
                    true,
                );
            }
            7 => "count(*) AS n, sum(x) AS i, min(y) AS j FROM joined".to_string(),
            8 => "x, count(*) AS n, max(y) AS j FROM joined GROUP BY x".to_string(),
            9 => format!("{extreme}(x) AS i FROM joined"),
            10 => format!("min(x) AS i, max({}) AS j FROM joined", self.pick(&["x", "y", "y + z"])),
            11 => format!("{extreme}(x) AS i, max(y) FILTER (WHERE z > 3) AS j FROM joined"),
            12 => format!("{extreme}(f) AS f FROM joined"),
            13 => format!(
                "count(DISTINCT x) AS i, count(DISTINCT y) AS j FROM joined WHERE x = {} AND y = 2",
                self.pick(&[2, 3])
            ),
            14 => "count(DISTINCT x) AS i FROM joined".to_string(),
            15 => format!("count(*) AS n FROM (SELECT x FROM joined{limit})"),
            16 => "DISTINCT x, y FROM joined".to_string(),
            17 => format!("x, y, sum(z) OVER (PARTITION BY x ORDER BY y{second}) AS i FROM joined"),
            18 => {
                "x, (y <> 0 AND 12 / y > x) AS i, CASE WHEN z = 0 OR 12 / z > 3 THEN 1 END AS j FROM joined".to_string()
            }
            _ => "x, y, z, f FROM joined".to_string(),
        };
        (format!("SELECT {unordered}"), false)
    }

    /// A query's text after `SELECT`, with the aggregates that may be computed before the joins.
    fn aggregation(&mut self) -> String {
        let (keys, groups) = self.pick(&[
            ("", ""),
            ("x, ", " GROUP BY x"),
            ("x, ", " GROUP BY x"),
            ("x, y, ", " GROUP BY x, y"),
            ("x % 3 AS k, ", " GROUP BY x % 3"),
            ("x, y, grouping(y) AS g, ", " GROUP BY ROLLUP (x, y)"),
            ("x, z, ", " GROUP BY GROUPING SETS ((x), (z), ())"),
        ]);
        let mut calls = Vec::new();
        for number in 0..self.0.random_range(1..4) {
            let [v, w] = [(); 2].map(|()| self.pick(&["x", "y", "z", "z"]));
            let call = self.pick(&AGGREGATES).replace("$v", v).replace("$w", w);
            let filter =
                self.pick(&["", "", "", " FILTER (WHERE $w > 3)", " FILTER (WHERE $w IS NULL)"]).replace("$w", w);
            calls.push(format!("{call}{filter} AS n{number}"));
        }
        format!("{keys}{} FROM joined{groups}", calls.join(", "))
    }

    fn subquery(&mut self, depth: u32) -> String {
        let (from, tables) = self.from(depth, 4);
        let [a, b, c] = [(); 3].map(|()| self.column(&tables));
        let (table, filter) = (self.pick(&tables), self.filter(&tables));
        let rows = format!(
            "SELECT {a} AS a, {b} AS b, {table}.s AS s, {c} AS c, {table}.f AS f, {table}.id AS id FROM {from} WHERE {filter}"
        );
        // Rows that agree on all of these are alike, so any of them will do.
        rows + self.pick(&["", "", "", " ORDER BY a, id, b, c, s LIMIT 12"])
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
        let relation = match self.0.random_range(0..if depth == 0 { 20 } else { 24 }) {
            0..=2 if !unaliased.contains(&table.rsplit('.').next().unwrap()) => {
                unaliased.extend(table.rsplit('.').next());
                return (table.to_string(), table.to_string());
            }
            0..=11 => table.to_string(),
            12 | 13 => self.pick(&VIEWS).to_string(),
            14 => format!(
                "(SELECT a, b, min(s) AS s, max(c) AS c, CAST(a AS DOUBLE) AS f, min(id) AS id FROM {table} GROUP BY a, b)"
            ),
            15 => {
                format!("(SELECT a, b, s, c, f, id FROM {table} UNION ALL SELECT c, b, s, a, f, id + 500 FROM {other})")
            }
            16 | 17 => {
                let order = self.pick(&["id LIMIT 9", "id LIMIT 20", "id DESC LIMIT 9", "a, id LIMIT 12 OFFSET 3"]);
                format!("(SELECT * FROM {table} ORDER BY {order})")
            }
            18 => {
                let list = self.pick(&["range(c)", "make_array(a, c)", "[1, 4]"]);
                format!("(SELECT unnest({list}) AS a, b, s, c, f, id FROM {table})")
            }
            19 => format!("(SELECT {}, b, s, c, f, id FROM {table} WHERE c = 2)", self.pick(&["a", "4 AS a"])),
            _ => format!("({})", self.subquery(depth - 1)),
        };
        (format!("{relation} AS t{position}"), format!("t{position}"))
    }

    fn column(&mut self, tables: &[String]) -> String {
        format!("{}.{}", self.pick(tables), self.pick(&["a", "a", "a", "b", "c", "c", "id"]))
    }

    /// A column to return. Sorted ones are common, as a join's claims about its order start from them.
    fn value(&mut self, tables: &[String]) -> String {
        format!("{}.{}", self.pick(tables), self.pick(&["a", "a", "b", "c", "id", "id"]))
    }

    /// The first of a join's conditions is mostly a key.
    fn condition(&mut self, turn: usize, visible: &[String], table: &str) -> String {
        let (earlier, other, own) = (self.column(visible), self.column(visible), self.column(&[table.to_string()]));
        let text = self.pick(visible);
        match self.0.random_range(if turn == 0 { 0..15 } else { 6..26 }) {
            0..=8 => format!("{earlier} = {own}"),
            9 => format!("{text}.f = {table}.f"),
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
            23 => format!("(({earlier} <> {own} AND 20 / ({earlier} - {own}) > 2) OR {other} = 7)"),
            24 => format!("({earlier} = {own} OR 20 / ({earlier} - {own}) < 3)"),
            _ => format!("CAST({text}.s AS BIGINT) = {own}"),
        }
    }

    fn filter(&mut self, tables: &[String]) -> String {
        let (column, other, table) = (self.column(tables), self.column(tables), self.pick(&TABLES));
        match self.0.random_range(0..18) {
            0 => format!("{column} % 3 <> 1"),
            1 => format!("{column} = 4"),
            2 => format!("{column} < 6 AND {other} > 1"),
            3 => format!("({column} IS NULL OR {other} > 4)"),
            4 => format!("{column} IN (SELECT a FROM small JOIN {table} AS i USING (a))"),
            5 => format!("{column} NOT IN (SELECT c FROM {table} AS i WHERE a > 15)"),
            6 => format!("EXISTS (SELECT 1 FROM {table} AS i WHERE i.a = {column} AND i.c <> {other})"),
            7 => format!("({other} = 2 OR EXISTS (SELECT 1 FROM {table} AS i WHERE i.a = {column}))"),
            8 => format!("{column} >= (SELECT min(i.c) FROM {table} AS i WHERE i.a = {other})"),
            9 => format!("{column} < (SELECT max(i.c) FROM {table} AS i)"),
            10 => format!("{column} = (SELECT min(i.a) FROM {table} AS i JOIN small USING (c))"),
            11 => format!("(({column} = 1 AND {other} < 4) OR ({column} = 6 AND {other} > 2))"),
            12 => format!("{}.f {}", self.pick(tables), self.pick(&["= 0", "> 2", "IN (0, 1, 2, 5)"])),
            _ => "true".to_string(),
        }
    }
}
