"""Which updates a node holds, and how it gets the rest."""
