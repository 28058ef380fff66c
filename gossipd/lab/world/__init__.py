"""Whole engines, each with a real SQLite store, on a seeded network and a simulated clock."""
