-- A tour of ndv. It writes its own data to the folder ndv-tour:
--   cargo run --release -- -f examples/tour.sql

\output off
-- Ten million orders, in order of time, from customers of very unequal activity, and their support tickets.
COPY (
    SELECT value AS order_id,
           CAST(200000 * power(random(), 3) AS BIGINT) AS customer_id,
           CAST(CAST(19000 + value / 10000 AS INT) AS DATE) AS day,
           'SKU-' || CAST(900000 * random() AS BIGINT) AS sku,
           ['open', 'paid', 'shipped'][value % 3 + 1] AS status
    FROM range(10000000)
) TO 'ndv-tour/orders.parquet';
COPY (SELECT value AS ticket_id, CAST(200000 * random() AS BIGINT) AS customer_id FROM range(3000000)) TO 'ndv-tour/tickets.parquet';
COPY (SELECT value AS customer_id, 'town ' || (value % 1000) AS town FROM range(200000)) TO 'ndv-tour/customers.parquet';
CREATE EXTERNAL TABLE orders STORED AS PARQUET LOCATION 'ndv-tour/orders.parquet';
CREATE EXTERNAL TABLE tickets STORED AS PARQUET LOCATION 'ndv-tour/tickets.parquet';
CREATE EXTERNAL TABLE customers STORED AS PARQUET LOCATION 'ndv-tour/customers.parquet';
\output on

\echo 1. The distinct values of three columns, estimated from a few pages of ten million orders:
SELECT approx_ndv_sampled(customer_id) AS customer_id, approx_ndv_sampled(day) AS day, approx_ndv_sampled(sku) AS sku
FROM orders;

\echo 2. The same, counted exactly. Compare the times:
SELECT count(DISTINCT customer_id) AS customer_id, count(DISTINCT day) AS day, count(DISTINCT sku) AS sku
FROM orders;

\echo 3. An estimate with its 90% interval, of an expression under a filter, beside the exact count:
SELECT approx_ndv_sampled_bounds(lower(sku)) AS estimate, count(DISTINCT lower(sku)) AS exact
FROM orders WHERE day >= '2024-01-01';

\echo 4. The customers of each status, estimated and exact:
SELECT status, approx_ndv_sampled(customer_id) AS estimate, count(DISTINCT customer_id) AS exact
FROM orders GROUP BY status ORDER BY status;

\echo 5. The statistics that ANALYZE keeps for the planner:
ANALYZE orders;

\echo 6. A join that is written in its worst order. The planner starts from the one town instead:
SELECT count(*) FROM orders JOIN tickets USING (customer_id) JOIN customers USING (customer_id) WHERE town = 'town 42';

\echo 7. The pairs of an order and a ticket of one customer. Both tables are counted by customer first, so no pair is made:
SELECT count(*) FROM orders JOIN tickets USING (customer_id);

\output off
SET ndv.join_reordering = false;
\output on
\echo 8. The join of step 6 as stock DataFusion runs it, which first makes all those pairs. Compare the times:
SELECT count(*) FROM orders JOIN tickets USING (customer_id) JOIN customers USING (customer_id) WHERE town = 'town 42';
