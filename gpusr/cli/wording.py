"""The library's errors name Python's keywords. At the command line they name the flags instead."""

import re

from .flags import RECONSTRUCTING, WRITING

NAMES = "|".join([*RECONSTRUCTING, *WRITING])
# A keyword, with any value that is plainly one. It stands alone, and so is no part of a path.
KEYWORD = re.compile(rf"""(?<![^\s(])({NAMES})=(?:(\d+|True)\b|["']([\w-]+)["']|(?![^\s,;)]))""")


def with_flags(message: str) -> str:
    def flag(match: re.Match[str]) -> str:
        name = match[1].replace("damping", "lambda").replace("_", "-")
        value = match[2] or match[3]
        return f"--{name}" if value in (None, "True") else f"--{name} {value}"

    return KEYWORD.sub(flag, message)
