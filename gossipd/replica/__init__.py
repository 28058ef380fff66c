"""This node's copy of all updates, and the guarantee that it becomes whole. It does no I/O.

Read `replica.py` first. `streams.py` puts arriving updates in order, and `jobs.py` queues them for
the store. `repair.py` fetches what gossip missed, or a `snapshot.py` if that has left the log.
`retirement.py` forgets the streams of boots that ended long ago.
"""
