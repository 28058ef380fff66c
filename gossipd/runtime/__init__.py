"""Drives the engine with real sockets, timers and a store."""
