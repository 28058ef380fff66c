"""Measurement: simulators, the process launcher, benchmarks and reports."""
