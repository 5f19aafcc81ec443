-- A tour of ndv. It writes its own data to the folder ndv-tour:
--   cargo run --release -- -f examples/tour.sql

-- Ten million orders, in order of time, from customers of very unequal activity.
COPY (
    SELECT value AS order_id,
           CAST(200000 * power(random(), 3) AS BIGINT) AS customer_id,
           CAST(CAST(19000 + value / 10000 AS INT) AS DATE) AS day,
           'SKU-' || CAST(900000 * random() AS BIGINT) AS sku,
           ['open', 'paid', 'shipped'][value % 3 + 1] AS status
    FROM range(10000000)
) TO 'ndv-tour/orders.parquet';
COPY (SELECT value AS customer_id, value % 50 AS country_id FROM range(200000)) TO 'ndv-tour/customers.parquet';
COPY (SELECT value AS country_id, 'country ' || value AS name FROM range(50)) TO 'ndv-tour/countries.parquet';
CREATE EXTERNAL TABLE orders STORED AS PARQUET LOCATION 'ndv-tour/orders.parquet';
CREATE EXTERNAL TABLE customers STORED AS PARQUET LOCATION 'ndv-tour/customers.parquet';
CREATE EXTERNAL TABLE countries STORED AS PARQUET LOCATION 'ndv-tour/countries.parquet';

-- Estimates from a few pages, and then the exact counts from all of them. Compare the times.
SELECT 'estimate' AS counts, approx_ndv_sampled(order_id) AS order_id, approx_ndv_sampled(customer_id) AS customer_id,
       approx_ndv_sampled(day) AS day, approx_ndv_sampled(sku) AS sku
FROM orders;
SELECT 'exact' AS counts, count(DISTINCT order_id) AS order_id, count(DISTINCT customer_id) AS customer_id,
       count(DISTINCT day) AS day, count(DISTINCT sku) AS sku
FROM orders;

-- An estimate with its 90% interval, of an expression, under a filter.
SELECT approx_ndv_sampled_bounds(lower(sku)) AS estimate, count(DISTINCT lower(sku)) AS exact
FROM orders WHERE day >= '2024-01-01';

-- With GROUP BY, each large group is sampled and each small one counted.
SELECT status, approx_ndv_sampled(customer_id) AS estimate, count(DISTINCT customer_id) AS exact
FROM orders GROUP BY status ORDER BY status;

-- Statistics for the planner.
ANALYZE orders;

-- This join is written in its worst order. The plan starts from the one country instead.
SET datafusion.explain.format = indent;
SET datafusion.explain.logical_plan_only = true;
EXPLAIN SELECT count(*) FROM orders JOIN customers USING (customer_id) JOIN countries USING (country_id) WHERE name LIKE '% 42';
SELECT count(*) AS reordered FROM orders JOIN customers USING (customer_id) JOIN countries USING (country_id) WHERE name LIKE '% 42';
SET ndv.join_reordering = false;
SELECT count(*) AS as_written FROM orders JOIN customers USING (customer_id) JOIN countries USING (country_id) WHERE name LIKE '% 42';
