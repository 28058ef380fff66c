"""Who is in the cluster, who leads it, and which round it is."""
