-- A database at version 1, but for goose's own table.
CREATE TABLE head (
    revision BIGINT NOT NULL,
    stamp    TEXT   NOT NULL,
    flushes  BIGINT NOT NULL
);
CREATE TABLE customers (
    id         TEXT    PRIMARY KEY,
    free       BOOLEAN NOT NULL,
    suspended  BOOLEAN NOT NULL,
    limits     TEXT    NOT NULL,
    created_at BIGINT  NOT NULL
);
CREATE TABLE api_keys (
    id         TEXT   PRIMARY KEY,
    customer   TEXT   NOT NULL,
    name       TEXT   NOT NULL,
    settings   TEXT   NOT NULL,
    hint       TEXT   NOT NULL,
    hash       TEXT   NOT NULL,
    old_hash   TEXT,
    old_until  BIGINT,
    created_at BIGINT NOT NULL,
    revoked_at BIGINT
);
CREATE INDEX api_keys_by_customer ON api_keys (customer);
CREATE TABLE blocks (
    id         TEXT   PRIMARY KEY,
    indexer    TEXT   NOT NULL,
    deployment TEXT   NOT NULL,
    reason     TEXT   NOT NULL,
    ends_at    BIGINT,
    created_at BIGINT NOT NULL
);
CREATE TABLE changes (
    revision BIGINT PRIMARY KEY,
    made_at  BIGINT NOT NULL,
    actor    TEXT   NOT NULL,
    action   TEXT   NOT NULL,
    subject  TEXT   NOT NULL,
    detail   TEXT   NOT NULL
);
CREATE INDEX changes_by_actor ON changes (actor, revision);
CREATE TABLE daily_usage (
    day        TEXT   NOT NULL,
    customer   TEXT   NOT NULL,
    key_id     TEXT   NOT NULL,
    deployment TEXT   NOT NULL,
    key_name   TEXT   NOT NULL,
    queries    BIGINT NOT NULL,
    failed     BIGINT NOT NULL,
    fees       BIGINT NOT NULL,
    PRIMARY KEY (day, customer, key_id, deployment)
);
CREATE INDEX daily_usage_by_customer ON daily_usage (customer, day);
CREATE TABLE monthly_usage (
    month   TEXT   NOT NULL,
    account TEXT   NOT NULL,
    queries BIGINT NOT NULL,
    fees    BIGINT NOT NULL,
    flush   BIGINT NOT NULL,
    PRIMARY KEY (month, account)
);
CREATE INDEX monthly_usage_by_flush ON monthly_usage (month, flush);
CREATE TABLE writers (
    id      TEXT   PRIMARY KEY,
    batch   BIGINT NOT NULL,
    seen_at BIGINT NOT NULL
);
INSERT INTO head VALUES (2, '5f1c0e7a9b3d2468', 1);
INSERT INTO customers VALUES ('acme', FALSE, FALSE, '{"monthly_queries":1000}', 1767225600000);
INSERT INTO api_keys VALUES ('key_0123456789abcdef', 'acme', 'web', '{"name":"web","domains":["app.example"]}', '0011', '0x5947d7c33d783f94b3b4c1a96ebc8991ed28f1b069b71e03376cba8caa98a720', NULL, NULL, 1767225600000, NULL);
INSERT INTO blocks VALUES ('block_0123456789abcdef', '0x00000000000000000000000000000000000000b1', '', 'wrong data', NULL, 1767225600000);
INSERT INTO changes VALUES (1, 1767225600000, '', 'key.create', 'key_0123456789abcdef', '{"name":"web","domains":["app.example"]}');
INSERT INTO daily_usage VALUES ('2026-01-01', 'acme', 'key_0123456789abcdef', 'QmNQa1FSTXNHmrjjfgUW3Px3Vkke4oKiFWdigWkYSux2Pi', 'web', 12, 1, 240000);
INSERT INTO monthly_usage VALUES ('2026-01', 'customer:acme', 12, 240000, 1);
INSERT INTO writers VALUES ('8e2d4c6a1b3f5970', 41, 1767268800000);
