"""The only place that owns a gossip socket."""
