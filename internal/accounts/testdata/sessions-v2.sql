-- The rows of a customer who is signed in, at version 2. The token is "sample".
INSERT INTO customers (id, free, suspended, limits, created_at) VALUES ('0x00000000000000000000000000000000000a11ce', TRUE, FALSE, '{}', 1767225600000);
INSERT INTO nonce_secret (id, secret) VALUES (1, 'c0ffee');
INSERT INTO sign_ins (customer, turns) VALUES ('0x00000000000000000000000000000000000a11ce', 3);
INSERT INTO sessions (hash, customer, turn, expires_at)
    VALUES ('af2bdbe1aa9b6ec1e2ade1d694f41fc71a831d0268e9891562113d8a62add1bf', '0x00000000000000000000000000000000000a11ce', 3, 32503680000000);
