"""Turn the declarations in `bigpen.options` into a command's flags."""

import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bigpen.options.declare import Declared, Files, Group, Names, declared

Command = Callable[..., None]


def as_parameter(declaration: Declared) -> inspect.Parameter:
    """The parameter from which Typer makes an option's flag."""
    about = declaration.about
    default = declaration.default
    # Of several types, the first is the one that the command line gives.
    kind = declaration.kinds[0]
    if kind == Names:
        kind = str
        default = default and ",".join(default)
        default = "" if default == () else default
    if kind == Files:
        kind = list[Path]
    if default is None:
        kind = kind | None
    flag = Option(
        # Named outright, a switch gets no --no- twin.
        *([declaration.flag] if kind is bool else []),
        help=about.help,
        metavar=about.metavar or "|".join(about.choices) or None,
        rich_help_panel=about.panel,
    )
    return inspect.Parameter(
        declaration.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, flag]
    )


def with_flags(*groups: type[Group], only: Collection[str] | None = None) -> Callable[[Command], Command]:
    """Give a command, in place of its `**options`, a flag for each option of `groups`, or `only` for some."""

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters.values()
        parameters = [parameter for parameter in own if parameter.kind is not parameter.VAR_KEYWORD]
        for group in groups:
            flags = (each for each in declared(group) if each.about.is_flag)
            parameters += [as_parameter(each) for each in flags if only is None or each.name in only]
        vars(command)["__signature__"] = inspect.Signature(parameters)
        annotations: dict[str, Any] = {parameter.name: parameter.annotation for parameter in parameters}
        command.__annotations__ = annotations
        return command

    return decorate
