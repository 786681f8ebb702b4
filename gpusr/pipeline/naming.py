"""Gives each burst of a batch its own earlier result, or else a name under which nothing is lost."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from .records import Record
from .slots import Slot


class Choice(NamedTuple):
    slot: Slot
    is_skipped: bool


def choose(wishes: list[Slot], records: Mapping[str, Record]) -> list[Choice]:
    """`wishes` has each burst under the name that its folder or its first frame gives it."""
    chosen: dict[int, Choice] = {}
    taken: set[str] = set()  # in lower case, since a file system may ignore case

    def paths(slot: Slot) -> set[str]:
        return {str(path).casefold() for path in slot.files}

    def take(index: int, choice: Choice) -> None:
        chosen[index] = choice
        taken.update(paths(choice.slot))

    def earlier(wish: Slot) -> list[Slot]:
        """The same burst may have had another name, as on a card that was mounted elsewhere."""
        names = [name for name, record in records.items() if record.burst == wish.burst]
        slots = [replace(wish, name=name) for name in sorted(names, key=lambda name: name != wish.name)]
        return [slot for slot in slots if taken.isdisjoint(paths(slot))]

    def is_free(slot: Slot) -> bool:
        return taken.isdisjoint(paths(slot)) and not slot.obstacle()

    def has_own_name(index: int) -> bool:
        record = records.get(wishes[index].name)
        return record is not None and record.burst == wishes[index].burst

    # Of two copies of a burst, the one that gave the result its name keeps it.
    for index in sorted(range(len(wishes)), key=has_own_name, reverse=True):
        if choice := _best_of(earlier(wishes[index])):
            take(index, choice)
    new = [index for index in range(len(wishes)) if index not in chosen]
    reasons = {index: _reason([*earlier(wishes[index]), wishes[index]]) for index in new}
    # Numbers are given last, so that a-2 does not go to a second a while a burst is itself called a-2.
    for index in new:
        if is_free(wishes[index]):
            take(index, Choice(wishes[index], False))
    for index in new:
        wish = wishes[index]
        if index not in chosen:
            take(index, Choice(next(filter(is_free, _numbered(wish))), False))
        slot = chosen[index].slot
        if reasons[index] or slot != wish:
            reason = f"{reasons[index]}, and stays" if reasons[index] else "another burst has this name"
            warnings.warn(f"{wish.name}: {reason}; this burst's result is {slot.output.name}", stacklevel=2)
    return [chosen[index] for index in range(len(wishes))]


def _best_of(slots: list[Slot]) -> Choice | None:
    """Among a burst's earlier slots, a finished one comes before one that would have to be filled again."""
    finished = [slot for slot in slots if slot.is_finished()]
    if finished and not finished[0].force:
        return Choice(finished[0], True)
    return next((Choice(slot, False) for slot in [*finished, *slots] if not slot.obstacle()), None)


def _reason(slots: list[Slot]) -> str | None:
    return next(filter(None, (slot.obstacle() for slot in slots)), None)


def _numbered(wish: Slot) -> Iterator[Slot]:
    return (replace(wish, name=f"{wish.name}-{number}") for number in count(2))
