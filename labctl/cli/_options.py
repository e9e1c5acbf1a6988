"""Declaring options, and groups of options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import typer

T = TypeVar("T")


def option(name: str, metavar: str | None, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help)


def option_group(name: str, build: Callable[..., object]) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """A decorator that adds the parameters of `build` to a command, and passes what it builds as `name`."""
    shared = inspect.signature(build).parameters

    def decorate(command: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(command)
        def run(**arguments: Any) -> T:
            group = build(**{key: arguments.pop(key) for key in shared})
            return command(**arguments, **{name: group})

        own = (each for key, each in inspect.signature(command).parameters.items() if key != name)
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return run

    return decorate
