"""A gossip daemon that gets every update to every node in close to the fewest bytes."""
