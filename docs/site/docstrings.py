"""A Griffe extension that shows each function in the reference as `help` shows it."""

import inspect
import re
import textwrap
from typing import Any

import griffe

_EXAMPLE = re.compile(r"^>>> .*", re.M | re.S)


class AsAtRunTime(griffe.Extension):
    """Griffe reads the source, and so misses what decorators add to it."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Spell out a recording's options, and give each example its heading."""
        if obj.docstring is None:
            return
        if isinstance(obj, griffe.Function) and _takes_every_option(obj):
            _spell_out_options(obj, obj.docstring)
        obj.docstring.value = _EXAMPLE.sub(
            lambda example: "Examples:\n" + textwrap.indent(example[0], "    "), obj.docstring.value
        )


def _takes_every_option(function: griffe.Function) -> bool:
    return any(x.callable_path.endswith(".with_every_option") for x in function.decorators)


def _spell_out_options(function: griffe.Function, docstring: griffe.Docstring) -> None:
    live = griffe.dynamic_import(function.path)
    docstring.value = inspect.getdoc(live) or ""
    del function.parameters["options"]
    for name, parameter in inspect.signature(live).parameters.items():
        if name not in function.parameters:
            function.parameters.add(
                griffe.Parameter(
                    name, kind=griffe.ParameterKind.keyword_only, default=repr(parameter.default)
                )
            )
