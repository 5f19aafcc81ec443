//! A region's equalities as classes of equal keys, and the statistics of each class.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, cast, ident, lit};

use super::correlation::Correlations;
use super::frequencies::{ClassFrequencies, Observed};
use super::graph::{Key, Member, Set};
use super::node::{Node, Origin, Traced};
use crate::statistics::Domain;

/// Expressions that are all equal, by the relation that each is over.
pub(super) type Class = BTreeMap<usize, Vec<Expr>>;

/// Each of `equalities` holds two expressions, with their relations.
pub(super) fn classes(equalities: impl IntoIterator<Item = [(usize, Expr); 2]>) -> Vec<Class> {
    let mut classes: Vec<Class> = Vec::new();
    for pair in equalities {
        let holds_either = |class: &mut Class| {
            pair.iter().any(|(relation, expr)| class.get(relation).is_some_and(|known| known.contains(expr)))
        };
        let touched: Vec<_> = classes.extract_if(.., holds_either).collect();
        let mut merged = Class::new();
        for (relation, expr) in touched
            .into_iter()
            .flatten()
            .flat_map(|(relation, exprs)| exprs.into_iter().map(move |expr| (relation, expr)))
            .chain(pair)
        {
            let known = merged.entry(relation).or_default();
            if !known.contains(&expr) {
                known.push(expr);
            }
        }
        classes.push(merged);
    }
    // The order that the query was written in must not decide between equal costs.
    classes.sort_by_cached_key(|class| {
        class.iter().map(|(relation, exprs)| (*relation, exprs[0].to_string())).collect::<Vec<_>>()
    });
    classes
}

/// A key for each class, and one for each set of classes that two relations share. In the relations
/// of `as_sets`, each value counts once.
pub(super) fn keys(classes: &[Class], relations: &[Rc<Node>], as_sets: Set) -> Vec<Key> {
    let singles: Vec<_> = classes.iter().map(|class| class_members(class, relations)).collect();
    let shared = |a: usize, b: usize| {
        (0..classes.len())
            .filter(|&class| classes[class].contains_key(&a) && classes[class].contains_key(&b))
            .collect::<Vec<_>>()
    };
    let composites: BTreeSet<_> = (0..relations.len())
        .flat_map(|a| (0..a).map(move |b| shared(a, b)))
        .filter(|shared| shared.len() > 1)
        .collect();
    let composite = |shared: Vec<usize>| {
        let member = |relation: usize| {
            let exprs = shared
                .iter()
                .map(|&class| classes[class].get(&relation).map(|exprs| &exprs[0]))
                .collect::<Option<Vec<_>>>()?;
            let parts =
                || shared.iter().flat_map(|&class| &singles[class]).filter(|(member, _)| member.relation == relation);
            let node = &relations[relation];
            let domain = node.group_domain(&exprs);
            let overlap: f64 = parts().map(|(_, overlap)| overlap).product();
            let ndv = domain.map_or(node.rows?, |domain| domain.ndv * overlap);
            let product = |of: fn(&Member) -> f64| parts().map(|(member, _)| of(member)).product();
            Some(Member {
                relation,
                ndv: ndv.min(product(|part| part.ndv)),
                doubt: domain.and_then(|domain| domain.doubt).map(|[below, _]| below),
                non_null: product(|part| part.non_null),
                in_range: product(|part| part.in_range),
            })
        };
        let mut members: Vec<_> = (0..relations.len()).filter_map(member).collect();
        let ceiling = members.iter().map(|member| member.ndv).fold(f64::INFINITY, f64::min);
        let of_tables = members.iter_mut().filter(|member| relations[member.relation].lineage.is_some());
        of_tables.for_each(|member| member.take_for_foreign_key(ceiling));
        Key::new(shared.clone(), members)
    };
    let single = |(class, members): (usize, &Vec<(Member, f64)>)| {
        Key::new(vec![class], members.iter().map(|member| member.0).collect())
    };
    let composites: Vec<Key> = composites.into_iter().map(composite).collect();
    // Where a composite key has all of a class's members, its frequencies speak for the class.
    let is_spoken_for = |key: &Key| {
        let speaks = |other: &Key| other.classes.contains(&key.classes[0]) && other.members.len() == key.members.len();
        key.classes.len() == 1 && composites.iter().any(speaks)
    };
    let all = singles.iter().enumerate().map(single).chain(composites.iter().cloned());
    all.map(|key| if is_spoken_for(&key) { key } else { with_frequencies(key, classes, relations, as_sets) }).collect()
}

/// Asks for a glance at each member of `class` that could make its join far larger than it seems. A join
/// grows only where two members both repeat a value, and footers do not show one that is frequent.
pub(super) fn insist_on_members_that_may_grow(class: &Class, relations: &[Rc<Node>]) {
    /// So few rows cannot multiply the others much.
    const MAX_HARMLESS_ROWS: f64 = 16.0;
    /// One value in the rest of a large table's rows would already meet itself very often.
    const MIN_UNIQUE_SHARE: f64 = 0.998;
    let rows = |relation: usize| relations[relation].rows.unwrap_or(0.0);
    let mut members: Vec<_> = class.iter().filter(|(relation, _)| rows(**relation) > MAX_HARMLESS_ROWS).collect();
    members.sort_by(|a, b| rows(*a.0).total_cmp(&rows(*b.0)));
    let mut may_repeat = false;
    for (place, (&relation, exprs)) in members.iter().copied().enumerate() {
        let origin = relations[relation].origin(&exprs[0]);
        let domain = origin.and_then(|origin| origin.table.domain(&[origin.column]));
        let is_guess = domain.is_none_or(|domain| domain.doubt.is_none());
        // The largest is the dearest to look at, and harmless if the others are unique.
        if may_repeat || (is_guess && place + 1 < members.len()) {
            let traced = relations[relation].traced(&[&exprs[0]]).map(|traced| traced.0);
            traced.or(origin.map(|origin| origin.table)).inspect(|table| table.insist_on_a_glance());
        }
        let is_unique = |(origin, domain): (Origin, Domain)| match domain.doubt {
            Some(_) => origin
                .table
                .rows()
                .is_some_and(|rows| domain.ndv >= MIN_UNIQUE_SHARE * rows * (1.0 - domain.null_share)),
            None => origin.table.is_dense_key(origin.column),
        };
        may_repeat |= !origin.zip(domain).is_some_and(is_unique);
    }
}

/// The expressions that make `key` in one of its relations.
fn exprs_of<'a>(key: &Key, classes: &'a [Class], relation: usize) -> Vec<&'a Expr> {
    key.classes.iter().map(|&class| &classes[class][&relation][0]).collect()
}

/// For each relation that has several of `keys`: how they depend on each other. Tells each key its place there.
pub(super) fn correlations(keys: &mut [Key], classes: &[Class], relations: &[Rc<Node>]) -> Vec<(usize, Correlations)> {
    let mut held = vec![Vec::new(); relations.len()];
    for key in keys.iter_mut().filter(|key| key.frequencies.is_some()) {
        key.correlated_as = key.observed.iter().map(|&relation| held[relation].len()).collect();
        key.observed.iter().for_each(|&relation| held[relation].push(exprs_of(key, classes, relation)));
    }
    let members = held.iter().map(Vec::len).sum();
    let sample = |(relation, keys): (usize, Vec<Vec<&Expr>>)| {
        let (table, lineage, mut traced) = relations[relation].traced(&keys.concat())?;
        let keys: Vec<_> = keys.iter().map(|key| traced.drain(..key.len()).collect()).collect();
        Some((relation, Correlations::new(table.key_rows(&lineage.filters, &keys)?, members)))
    };
    let has_a_third_party = relations.len() > 2;
    held.into_iter().enumerate().filter(|(_, keys)| has_a_third_party && keys.len() > 1).filter_map(sample).collect()
}

/// Whether all members but one are whole tables that have one row for every number in the class's
/// range, as a dimension has for its surrogate keys. Frequencies then have nothing to add, and are
/// not sampled.
fn is_lookup(class: &Class, relations: &[Rc<Node>]) -> bool {
    let mut members = Vec::new();
    for (&relation, exprs) in class {
        let node = &relations[relation];
        let Some(origin) = node.origin(&exprs[0]) else { return false };
        let Some(range) = origin.table.key_range(origin.column) else { return false };
        let is_whole = node.lineage.is_some() && origin.lineage.filters.is_empty() && node.rows == origin.table.rows();
        members.push((range, origin.table.is_dense_key(origin.column) && is_whole));
    }
    let all = members.iter().map(|member| member.0).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    members.iter().filter(|&&(range, is_dimension)| !is_dimension || Some(range) != all).count() <= 1
}

fn with_frequencies(key: Key, classes: &[Class], relations: &[Rc<Node>], as_sets: Set) -> Key {
    if matches!(key.classes[..], [class] if is_lookup(&classes[class], relations)) {
        return Key { is_lookup: true, ..key };
    }
    let exprs = |member: &Member| exprs_of(&key, classes, member.relation);
    let traced = Vec::from_iter(key.members.iter().map(|member| relations[member.relation].traced(&exprs(member))));
    if traced.iter().flatten().count() < 2 {
        return key;
    }
    let observe = |(member, traced): (&Member, Option<Traced>)| {
        let (table, lineage, traced) = traced?;
        let (frequencies, sample) = table.frequencies(&lineage.filters, traced)?;
        let as_set = match as_sets >> member.relation & 1 {
            0 => None,
            _ => Some(
                relations[member.relation].distinct_rows(&exprs(member)).filter(|_| frequencies.is_whole())?.max(1.0),
            ),
        };
        Some((member.relation, Observed { frequencies, sample, ndv: member.ndv, in_range: member.in_range, as_set }))
    };
    let (observed, members): (Vec<_>, Vec<_>) = key.members.iter().zip(traced).filter_map(observe).unzip();
    let frequencies = (members.len() > 1).then(|| ClassFrequencies::new(members));
    Key { observed, frequencies, ..key }
}

/// Each member, and the share of its values that lie in the range that all of the members share.
///
/// A calendar of two centuries joined to five years of sales matches in those five years only. If
/// the calendar is also filtered, what counts is how many of its rows pass *within* them.
fn class_members(class: &Class, relations: &[Rc<Node>]) -> Vec<(Member, f64)> {
    let origins: Vec<_> = class.iter().map(|(&relation, exprs)| relations[relation].origin(&exprs[0])).collect();
    let ranges: Vec<_> = class.iter().map(|(&relation, exprs)| relations[relation].key_range(&exprs[0])).collect();
    let common = ranges.iter().flatten().copied().reduce(|a, b| (a.0.max(b.0), a.1.min(b.1)));
    let whole = origins.iter().flatten().filter_map(|origin| origin.table.domain(&[origin.column]));
    let ceiling = whole.map(|domain| domain.ndv).fold(f64::INFINITY, f64::min);
    let members = class.iter().zip(origins.into_iter().zip(ranges)).map(|((&relation, exprs), (origin, range))| {
        let domain = relations[relation].domain(&exprs[0]);
        let (overlap, passing) = origin
            .zip(range)
            .zip(common)
            .and_then(|((origin, own), common)| within(origin, own, common))
            .unwrap_or((1.0, 1.0));
        let mut member = Member {
            relation,
            ndv: domain.ndv * overlap,
            doubt: domain.doubt.map(|[below, _]| below),
            non_null: 1.0 - domain.null_share,
            in_range: passing,
        };
        let is_bounded = |origin: Origin| origin.domain().is_some() && !origin.table.is_dense_key(origin.column);
        if origin.is_some_and(is_bounded) {
            member.take_for_foreign_key(ceiling);
        }
        (member, overlap)
    });
    members.collect()
}

/// The shares of a column's values, and of its filtered rows, that lie in `common`.
fn within(origin: Origin, own: (i64, i64), common: (i64, i64)) -> Option<(f64, f64)> {
    let width = |(least, greatest): (i64, i64)| (greatest as f64 - least as f64 + 1.0).max(1.0);
    let overlap = width(common) / width(own);
    // Values that do not fill their range, such as those with an outlier, are not spread evenly.
    let fills_it = |domain: Domain| domain.ndv >= 0.2 * width(own) && domain.doubt.is_some();
    if overlap > 0.5 || !(fills_it(origin.table.domain(&[origin.column])?) || origin.table.is_dense_key(origin.column))
    {
        return None;
    }
    let filters = &origin.lineage.filters;
    if filters.is_empty() {
        return Some((overlap, overlap));
    }
    let key = cast(ident(origin.name()), DataType::Int64);
    let in_range = [filters.clone(), vec![key.clone().gt_eq(lit(common.0)), key.lt_eq(lit(common.1))]].concat();
    let [within, all] = [&in_range, filters].map(|filters| origin.table.selectivity(filters).share);
    Some((overlap, (within / all.max(1e-12)).min(1.0)))
}
