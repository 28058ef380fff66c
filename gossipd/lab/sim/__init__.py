"""The round-level simulator: the real protocols and codec, in lockstep on a seeded network."""
