-- migrate:up
INSERT INTO t VALUES (2); -- déjà "vu" \ ??/ @x@ ${y} ]]

-- migrate:down
DELETE FROM t;
