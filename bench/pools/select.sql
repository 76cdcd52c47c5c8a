-- The same statement as the one-statement call in pgbench.hpp, with no transaction around it.
\set account random(1, 1000000)
SELECT abalance FROM pgbench_accounts WHERE aid = :account;
