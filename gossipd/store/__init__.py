"""SQLite: the log, the key-value state and users' tables."""
