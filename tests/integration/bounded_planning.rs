//! Planning ends for statements of any shape. Without a budget, each of these would take years or overflow the stack.

use crate::sql::{run, session};

/// Unoptimised DataFusion needs a deep stack for these plans.
fn on_deep_stack(test: impl Future<Output = ()> + Send + 'static) {
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(256 << 20).build().unwrap();
    runtime.block_on(runtime.spawn(test)).unwrap();
}

#[test]
fn subsets_without_a_plan_count_against_the_budget() {
    on_deep_stack(async {
        let context = session(2000).await;
        let columns: String = (0..40).map(|code| format!(", value % {} AS a{code}", code + 2)).collect();
        let tables = format!(
            "CREATE TABLE orders AS SELECT value AS id, value % 100 AS customer FROM range(1000); \
             CREATE TABLE customers AS SELECT value AS id {columns} FROM range(100); \
             CREATE TABLE codes AS SELECT value AS id FROM range(50)"
        );
        run(&context, &tables).await;
        for kind in ["LEFT JOIN", "LEFT SEMI JOIN"] {
            let look_ups: String =
                (0..40).map(|code| format!(" {kind} codes l{code} ON l{code}.id = c.a{code}")).collect();
            let query = format!("SELECT count(*) FROM orders o LEFT JOIN customers c ON c.id = o.customer {look_ups}");
            assert_eq!(run(&context, &query).await, "1000");
        }
    });
}

#[test]
fn a_very_long_or_is_guessed_and_not_taken_apart() {
    on_deep_stack(async {
        let context = session(2000).await;
        run(&context, "CREATE TABLE t AS SELECT value AS id, value % 50 AS x FROM range(1000)").await;
        // One fits the budget, and one does not.
        for (alternatives, rows) in [(20, "20"), (400, "400")] {
            let pairs: Vec<_> = (0..alternatives).map(|id| format!("(a.id = {id} AND c.x = {})", id % 50)).collect();
            let from = format!("t a JOIN t b ON a.id = b.id JOIN t c ON b.id = c.id WHERE {}", pairs.join(" OR "));
            assert_eq!(run(&context, &format!("SELECT count(*) FROM {from}")).await, rows);
            let plan = run(&context, &format!("EXPLAIN SELECT count(*) FROM {from}")).await;
            assert_eq!(plan.matches("estimated_rows=").count(), 2);
        }
    });
}
