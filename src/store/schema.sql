-- Format 1 of the mail file. Times are milliseconds on the store's own clock, unless they say otherwise.

CREATE TABLE state (
    secret BLOB NOT NULL,          -- the SipHash key for senders' tags and the fingerprints of ids
    next_seq INTEGER NOT NULL,
    indexed_seq INTEGER NOT NULL,  -- every message up to this one has its rows in `entry`
    bytes INTEGER NOT NULL,        -- what counts towards total_size
    clock INTEGER NOT NULL,
    system_clock INTEGER NOT NULL, -- since 1970, at the same moment
    stopped INTEGER NOT NULL       -- how much of `clock` passed while no hub ran; the rest is uptime
) STRICT;

-- The counts and next_expiry cover the messages that have an entry.
CREATE TABLE mailbox (
    id INTEGER PRIMARY KEY,
    owner BLOB NOT NULL,           -- the 32 bytes behind a k. address
    endpoint TEXT NOT NULL,
    last_seen INTEGER NOT NULL,    -- in uptime
    messages INTEGER NOT NULL,
    bytes INTEGER NOT NULL,
    set_aside INTEGER NOT NULL,
    next_expiry INTEGER NOT NULL   -- no message expires before this
) STRICT;

CREATE TABLE card (mailbox INTEGER PRIMARY KEY, card BLOB NOT NULL) STRICT;

CREATE TABLE member (owner BLOB NOT NULL, name TEXT NOT NULL, PRIMARY KEY (owner, name)) STRICT, WITHOUT ROWID;

-- New messages only ever go at the end of this table, so a transaction writes few pages.
CREATE TABLE message (
    seq INTEGER PRIMARY KEY,
    mailbox INTEGER,               -- null for a message to a group
    expires INTEGER NOT NULL,
    accepted_at INTEGER NOT NULL,  -- since 1970
    sender BLOB,
    id BLOB NOT NULL,
    flags INTEGER NOT NULL,
    group_name TEXT,
    notify TEXT,                   -- the endpoint of the sender's mailbox for notices
    notice TEXT,                   -- set if this is the hub's notice
    checksum INTEGER NOT NULL,     -- CRC-32 of sender, id and payload
    payload BLOB NOT NULL
);

-- How many entries a message to a group has left.
CREATE TABLE shared (seq INTEGER PRIMARY KEY, copies INTEGER NOT NULL) STRICT;

-- Each mailbox's messages in order. These rows are written in batches, some time after their messages.
CREATE TABLE entry (
    mailbox INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    sender_tag INTEGER NOT NULL,
    cost INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    is_shared INTEGER NOT NULL,
    notifies INTEGER NOT NULL,
    tries INTEGER NOT NULL DEFAULT 0,
    failures INTEGER NOT NULL DEFAULT 0, -- at 10 the message is set aside
    retry_at INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (mailbox, seq)
) WITHOUT ROWID;

-- The ids that one transaction accepted: for each, 8 bytes of fingerprint and 2 of its sender's tag, big-endian.
CREATE TABLE recent_ids (id INTEGER PRIMARY KEY, uptime INTEGER NOT NULL, ids BLOB NOT NULL) STRICT;
