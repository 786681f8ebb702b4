"""Pairs the entries of a file with the frames: by name or by number, and by position only without either."""

import re
import unicodedata
from collections.abc import Callable, Sequence

FIELD = re.compile(r"(?<=\]) (top|bottom)$")  # what an interlaced frame's name gains for each field


def entries_for(
    names: Sequence[str], listed: Sequence[str], selection: slice | None, owner: object
) -> list[int]:
    """Each frame's index among those `listed`. `selection` chose the frames, and `owner` is for messages."""
    if list(listed) == list(names):
        return list(range(len(names)))
    # Frames that came as an array have names that say only where they stood.
    listed = [re.sub(r"^frame (\d+)$", r"\1", each) for each in listed]
    if not any(listed):
        return _by_position(names, list(range(len(listed))), selection, owner)
    if all(re.fullmatch(r"\d+(\.0*)?", each) for each in listed):
        return _by_number(names, [int(each.split(".")[0]) for each in listed], selection, owner)
    keys: list[Callable[[str], str]] = [str, _plain, _stem, lambda name: _stem(FIELD.sub("", name))]
    for key in keys:
        known = [key(each) for each in listed]
        distinct = key is keys[-1] or len({key(name) for name in names}) == len(names)
        if distinct and all(known.count(key(name)) == 1 for name in names):
            return [known.index(key(name)) for name in names]
    missing = next((name for name in names if known.count(keys[-1](name)) != 1), names[0])
    raise ValueError(
        f"{owner} has no entry of its own for {missing} (its first is {listed[0]!r}): correct the names, "
        "register these frames again, or leave the names out to go by position"
    )


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", re.split(r"[/\\]", name)[-1]).casefold()


def _stem(name: str) -> str:
    return re.sub(r"\.[a-z]\w{1,4}(\.gz|\.fz)?(?=$|\[)", "", _plain(name))


def _by_number(names: Sequence[str], numbers: list[int], selection: slice | None, owner: object) -> list[int]:
    """A run from 0 or 1 counts the frames. Other numbers are those that end the frames' names."""
    order = sorted(range(len(numbers)), key=numbers.__getitem__)
    counting = sorted(numbers) in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
    own = [int(found[-1]) if (found := re.findall(r"[0-9]+", _stem(name))) else -1 for name in names]
    named = all(numbers.count(each) == 1 for each in own) and len(set(own)) == len(own)
    if counting and (len(numbers) == len(names) or selection is not None or not named):
        return _by_position(names, order, selection, owner)
    if named:
        return [numbers.index(each) for each in own]
    missing = next(
        (name for name, each in zip(names, own, strict=True) if numbers.count(each) != 1), names[0]
    )
    raise ValueError(
        f"{owner} has no entry of its own for {missing}: number the rows as the frames' names are, "
        "or from 0 or 1 without a gap"
    )


def _by_position(names: Sequence[str], order: list[int], selection: slice | None, owner: object) -> list[int]:
    count = len(order)
    for indices in (order, order[selection or slice(None)]):
        if len(indices) == len(names):
            return indices
        if 2 * len(indices) == len(names) and all(map(FIELD.search, names)):
            return [index for index in indices for _ in range(2)]
    detail = f"{names[len(indices)]} has none" if len(indices) < len(names) else f"{names[-1]} is the last"
    raise ValueError(
        f"{owner} holds {count} transforms for {len(names)} frames ({detail}): give one for each frame"
    )
