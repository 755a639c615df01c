"""Refuses an option that is given two values and can take only one, where the parser would keep the last in silence."""

from collections.abc import Sequence

import typer
from typer.core import TyperGroup, TyperOption

from pipeline.foundation.errors import UsageError


def refuse_repeats(app: typer.Typer, arguments: Sequence[str]) -> None:
    """Raise a `UsageError` if a command line gives different values to an option that takes one.

    Args:
        arguments: The command's name, and all that follows it.
    """
    group = typer.main.get_command(app)
    if not arguments or not isinstance(group, TyperGroup) or arguments[0] not in group.commands:
        return
    name, words = arguments[0], iter(arguments[1:])
    options = [item for item in group.commands[name].params if isinstance(item, TyperOption) and not item.is_flag]
    by_flag = {flag: option for option in options for flag in option.opts}
    given: dict[str, str] = {}
    for word in words:
        if word == "--":
            return
        flag, equals, attached = word.partition("=")
        if flag not in by_flag:
            continue
        value = attached if equals else next(words, None)
        if value is not None and not by_flag[flag].multiple and given.setdefault(flag, value) != value:
            raise UsageError(f"{flag} is given more than once, and {name} takes only one; run it once for each.")
