"""Finding stages by name. A crossed state, such as ``"adult | age 3"``, has two parts to it."""

from collections.abc import Sequence

from bayesdemog.core.errors import InputError, listing, suggest

JOIN = " | "


def numbered_stages(count: int) -> list[str]:
    """The names of stages that were given none."""
    return [str(number + 1) for number in range(count)]


def are_crossed(names: Sequence[str]) -> bool:
    """Whether some states have a second factor."""
    return any(JOIN in name for name in names)


def part_names(names: Sequence[str], *, level: bool) -> list[str]:
    """Each state's stage, or its ``level``. A state that has no level stands for itself.

    >>> part_names(["seed", "small | age 0", "small | age 1"], level=True)
    ['seed', 'age 0', 'age 1']
    """
    return [name.split(JOIN, 1)[-1 if level else 0] for name in names]


def _having(part: object, names: Sequence[str]) -> list[int]:
    """The crossed states whose stage or level is ``part``."""
    return [at for at, name in enumerate(names) if JOIN in name and part in name.split(JOIN, 1)]


def stage_position(stage: object, stages: Sequence[str], name: str) -> int:
    """Where a named stage stands, or an error that names the argument."""
    if str(stage) not in stages:
        choices = suggest(stage, stages, what="stages")
        if states := [stages[at] for at in _having(str(stage), stages)]:
            choices = f"It is split into states, so name those: {listing(states)}."
        raise InputError(f'{name}: "{stage}" is not a stage. {choices}', key=(name, str(stage)))
    return stages.index(str(stage))


def stage_positions(stage: object, stages: Sequence[str], name: str) -> list[int]:
    """Where a named stage stands, or all the crossed states that have that stage or level."""
    crossed = [] if str(stage) in stages else _having(str(stage), stages)
    return crossed or [stage_position(stage, stages, name)]


def move_position(move: object, stages: Sequence[str], name: str) -> tuple[int, int]:
    """The row and column of a ``(from, to)`` pair of stages."""
    if not isinstance(move, tuple | list) or len(move) != 2:
        raise InputError(f"{name} takes pairs of stages, (from, to), not {move!r}.")
    return stage_position(move[1], stages, name), stage_position(move[0], stages, name)
