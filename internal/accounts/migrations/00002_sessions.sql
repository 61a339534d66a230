-- The portal's sign-ins.

-- +goose Up

-- One row, made by the first replica that needs it.
CREATE TABLE nonce_secret (
    id     BIGINT PRIMARY KEY,
    secret TEXT   NOT NULL
);

-- How often a customer has signed in. A nonce is good for the next time only.
CREATE TABLE sign_ins (
    customer TEXT   PRIMARY KEY,
    turns    BIGINT NOT NULL
);

CREATE TABLE sessions (
    hash       TEXT   PRIMARY KEY, -- SHA-256 of the cookie's token
    customer   TEXT   NOT NULL,
    turn       BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX sessions_by_customer ON sessions (customer);
