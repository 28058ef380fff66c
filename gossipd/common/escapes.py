"""Makes text safe to show, whatever a name or a value in it holds."""

import re

# Control characters, line separators, the controls of writing direction, and lone surrogates.
STEERING = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """With escapes in place of all that could move the cursor, break the line or reverse it."""
    return STEERING.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
