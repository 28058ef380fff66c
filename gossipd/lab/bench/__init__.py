"""Measures clusters of real processes."""
