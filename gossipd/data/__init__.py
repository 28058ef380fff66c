"""What programs call: publishing, keys and subscriptions.

Read `updates.py` first, and then `kv.py`. Both write through `writes.py`, and subscribers follow
the log through `log_reader.py`. `source.py` lists all that they need of a running node.
"""
