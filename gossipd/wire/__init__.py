"""What travels between nodes, and the count of its bytes."""
