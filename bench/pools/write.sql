-- The same statements as `transfer` in pgbench.hpp: TPC-B at scale 10.
\set account random(1, 1000000)
\set teller random(1, 100)
\set branch random(1, 10)
\set delta random(-5000, 5000)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :account;
SELECT abalance FROM pgbench_accounts WHERE aid = :account;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :teller;
UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = :branch;
INSERT INTO pgbench_history VALUES (:teller, :branch, :account, :delta, now());
COMMIT;
