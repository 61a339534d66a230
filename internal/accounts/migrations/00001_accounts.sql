-- One schema for SQLite and PostgreSQL. Instants are Unix milliseconds, days and
-- months are UTC, and fees are billionths of a dollar.

-- +goose Up

-- One row, which every writer locks first and every replica polls.
CREATE TABLE head (
    revision BIGINT NOT NULL, -- counts changes
    stamp    TEXT   NOT NULL, -- random for each change, since a restore repeats revisions
    flushes  BIGINT NOT NULL  -- counts batches of usage
);
INSERT INTO head VALUES (0, 'empty', 0);

CREATE TABLE customers (
    id         TEXT    PRIMARY KEY,
    free       BOOLEAN NOT NULL,
    suspended  BOOLEAN NOT NULL,
    limits     TEXT    NOT NULL, -- JSON
    created_at BIGINT  NOT NULL
);

CREATE TABLE api_keys (
    id         TEXT   PRIMARY KEY,
    customer   TEXT   NOT NULL, -- empty: nobody's
    name       TEXT   NOT NULL, -- as in settings, for reports
    settings   TEXT   NOT NULL, -- JSON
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
    deployment TEXT   NOT NULL, -- empty: all
    reason     TEXT   NOT NULL,
    ends_at    BIGINT,
    created_at BIGINT NOT NULL
);

CREATE TABLE changes (
    revision BIGINT PRIMARY KEY,
    made_at  BIGINT NOT NULL,
    actor    TEXT   NOT NULL, -- a customer; empty: the operator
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
    key_name   TEXT   NOT NULL, -- for keys that are not in api_keys
    queries    BIGINT NOT NULL,
    failed     BIGINT NOT NULL,
    fees       BIGINT NOT NULL,
    PRIMARY KEY (day, customer, key_id, deployment)
);
CREATE INDEX daily_usage_by_customer ON daily_usage (customer, day);

-- The sums that monthly limits are held against.
CREATE TABLE monthly_usage (
    month   TEXT   NOT NULL,
    account TEXT   NOT NULL, -- a key's id, customer:ID, or free
    queries BIGINT NOT NULL,
    fees    BIGINT NOT NULL,
    flush   BIGINT NOT NULL, -- head.flushes when it last grew
    PRIMARY KEY (month, account)
);
CREATE INDEX monthly_usage_by_flush ON monthly_usage (month, flush);

-- The last batch of usage taken from each run of a gateway.
CREATE TABLE writers (
    id      TEXT   PRIMARY KEY,
    batch   BIGINT NOT NULL,
    seen_at BIGINT NOT NULL
);
