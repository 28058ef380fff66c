"""`planned`, the default protocol: one copy for each node, by a schedule that all nodes share."""
