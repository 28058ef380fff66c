"""`gossipd node --exec`: runs an application beside its node.

Read `supervisor.py` first: it ties the lives of the two together.
"""
