-- The same statements as `look_up` in pgbench.hpp.
\set account random(1, 1000000)
BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
SELECT abalance FROM pgbench_accounts WHERE aid = :account;
COMMIT;
