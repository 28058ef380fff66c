"""Reads the files that `gossipd import` takes."""
