"""Replicates a user's own SQLite tables. All synchronous: `runtime/tables.py` drives it.

Triggers note the key of each row that is written. Beside every row the file holds its *state*: the
values, and when each was written. `capture` compares the two to find a *change*; changes travel in
*batches* of whole transactions, cut into *parts*; `rows.merge` joins a change to a state; and
`writer` makes the user's row follow. Merging ignores order and repeats, so sending again is safe.
"""
