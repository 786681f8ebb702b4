"""Text that a terminal shows, and does not obey."""

import re

# Control characters, line separators, and those that change the direction of writing.
CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    return CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))
