"""What is wrong with a node right now. `docs/operations.md` has a row for each code."""

from typing import NamedTuple


class Problem(NamedTuple):
    code: str  # stable, for scripts and alerts
    message: str  # the cause, and then the cure
    subject: str = ""  # the member, address or table; it tells apart problems with one code
