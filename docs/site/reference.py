"""The Python reference: its pages, and a Sphinx extension that adjusts how signatures and docstrings are shown."""

import ast
import builtins
import doctest
import importlib
import inspect
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from pages import names, table
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer
from sphinx.util.typing import stringify_annotation

import baselines
from rmab_envs.core.types import Array
from rmab_envs.family import Model

PUBLIC = tomllib.loads((Path(__file__).parent.parent / "public.toml").read_text(encoding="utf-8"))
_PACKAGES = ("rmab_envs", "baselines")
_ALIASES = {"baselines.EnvLike": baselines.EnvLike, "baselines.AgentLike": baselines.AgentLike}
_ARRAYS = {"ArrayLike": ArrayLike, "ndarray": Array}
_USUAL_IMPORTS = {
    "gym": "import gymnasium as gym",
    "rmab_envs": "import rmab_envs",
    "baselines": "import baselines",
    "np": "import numpy as np",
    "PPO": "from stable_baselines3 import PPO",
}
_COLON = "\ue000"  # a private character, which stands in for a colon while napoleon reads a docstring
_NAPOLEON = 500  # the priority at which it does so
_Signature = tuple[str | None, str | None]  # the arguments and the result

# Pages of classes whose modules are otherwise internal: the title, the opening, and the names to look for.
_CLASS_PAGES = {
    "environments": (
        "Env and VectorEnv",
        "`gym.make(...).unwrapped` is an `Env`, and `gym.make_vec(...)` is a `VectorEnv`.",
        ("Env", "VectorEnv"),
    ),
    "models": (
        "The families' models",
        "`env.unwrapped.model` is one of these, or one of the standard problems. Its arguments are those of the id.",
        ("DeadlineModel", "QueueModel", "ServerModel", "DeferralModel", "TabularModel"),
    ),
    "settings": (
        "The learners' settings",
        "Each learner has a class of settings. `rmab train --set-algo NAME=VALUE` changes one of them.",
        ("Settings",),
    ),
}


def _title(text: str) -> str:
    return f"{text}\n{'=' * len(text)}\n"


def _comment(name: str, value: object) -> str:
    """The `#:` comment on a constant or an alias, from the module that defines it."""
    for home, module in list(sys.modules.items()):
        if home.startswith(_PACKAGES) and vars(module).get(name) is value:
            lines = ModuleAnalyzer.for_module(module.__name__).find_attr_docs().get(("", name))
            if lines:
                return " ".join(lines).strip()
    return ""


def _inherited_attributes(owner: type, members: list[str]) -> str:
    """Directives for the members that a parent class explains in a `#:` comment, which autodoc would leave out."""
    text = ""
    for parent in owner.__mro__[1:]:
        if parent.__module__.startswith(_PACKAGES):
            comments = ModuleAnalyzer.for_module(parent.__module__).find_attr_docs()
            for name in members:
                if lines := comments.get((parent.__name__, name)):
                    text += f"\n\n   .. py:attribute:: {name}\n\n      {' '.join(lines).strip()}"
    return text


def _entry(home: str, name: str, members: list[str]) -> str:
    """The directive that shows one public name."""
    value = getattr(importlib.import_module(home), name)
    listed = f":members: {', '.join(members)}" if members else ""
    if f"{home}.{name}" in _ALIASES:
        text = f".. py:type:: {name}\n\n   {_comment(name, value)}"
    elif inspect.ismodule(value):
        text = f".. py:data:: {name}\n\n   .. automodule:: {value.__name__}\n      {listed}"
    elif inspect.isclass(value):
        text = f".. autoclass:: {name}\n   {listed}{_inherited_attributes(value, members)}"
    elif callable(value):
        text = f".. autofunction:: {name}"
    else:
        holds = f"Its keys are {names(list(value))}." if isinstance(value, dict) else f"Its value is `{value}`."
        text = f".. py:data:: {name}\n\n   {f'{_comment(name, value)} {holds}'.strip()}"
    return f".. currentmodule:: {home}\n\n{text}\n"


def pages() -> dict[str, str]:
    """The text of each page of the reference, by its name."""
    found = {}
    for home, listed in PUBLIC["reference"].items():
        entries = [_entry(home, name, members) for name, members in listed.items()]
        found[home] = "\n".join([_title(home), f"{importlib.import_module(home).__doc__}\n", *entries])
    for page, (title, opening, classes) in _CLASS_PAGES.items():
        entries = [
            _entry(home, name, listed[name])
            for home, listed in PUBLIC["elsewhere"].items()
            for name in classes
            if name in listed
        ]
        found[page] = "\n".join([_title(title), f"{opening}\n", *entries])
    return found


def index() -> str:
    """The menu of the pages, and a table of the public names outside the main modules."""
    menu = "".join(f"generated/modules/{name}\n" for name in [*PUBLIC["reference"], *_CLASS_PAGES])
    rows = [[f"`{home}`", names(list(listed))] for home, listed in PUBLIC["elsewhere"].items()]
    return f"```{{toctree}}\n:maxdepth: 1\n{menu}```\n\n## Other public names\n\n{table(['Module', 'Names'], rows)}\n"


def unknown_names(lines: list[str]) -> set[str]:
    """The names that the examples of a docstring use, and neither set nor import."""
    code = "".join(example.source for example in doctest.DocTestParser().get_examples("\n".join(lines)))
    used, known = set(), set(dir(builtins))
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Name):
            (known if isinstance(node.ctx, ast.Store) else used).add(node.id)
        elif isinstance(node, ast.alias):
            known.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            known.add(node.name)
        elif isinstance(node, ast.arg):
            known.add(node.arg)
    if "gym" in used:  # Gymnasium knows our ids only once the package is imported
        used.add("rmab_envs")
    return used - known


def with_imports(lines: list[str]) -> list[str]:
    """A docstring whose example begins by importing the public names that it uses, so that it can be copied."""
    used = unknown_names(lines)
    imports = [line for name, line in _USUAL_IMPORTS.items() if name in used]
    for home, listed in [*PUBLIC["reference"].items(), *PUBLIC["elsewhere"].items()]:
        if wanted := used & set(listed):
            imports.append(f"from {home} import {', '.join(sorted(wanted))}")
            used -= wanted
    if not imports:
        return lines
    first = next(i for i, line in enumerate(lines) if line.lstrip().startswith(">>>"))
    indent = lines[first].partition(">>>")[0]
    return [*lines[:first], *(f"{indent}>>> {line}" for line in imports), *lines[first:]]


def _before_napoleon(sphinx: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Complete the example, and hide each colon that napoleon would take for the end of a type's name."""
    lines[:] = with_imports(lines)
    for i, line in enumerate(lines):
        opens_result = i > 0 and lines[i - 1] in ("Returns:", "Yields:")
        opens_attribute = i == 0 and what in ("attribute", "data", "property")
        if opens_result or opens_attribute:
            lines[i] = line.replace(":", _COLON)


def _after_napoleon(sphinx: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    lines[:] = [line.replace(_COLON, ":").replace("** -- ", "**: ") for line in lines]
    if inspect.isclass(value) and issubclass(value, Model) and value is not Model:
        lines += ["", ":class:`~rmab_envs.family.Model` explains the arguments that the families share.", ""]


def _skip_field(sphinx: Sphinx, what: str, name: str, value: Any, skip: bool, options: Any) -> bool | None:
    """Leave out a named tuple's "Alias for field number 0". The class's `Attributes` explain the field."""
    return True if str(getattr(value, "__doc__", "")).startswith("Alias for field") else None


def _short_types(text: str) -> str:
    """A signature in which aliases keep their names, and other types lose their modules."""
    for name, alias in (_ALIASES | _ARRAYS).items():
        text = text.replace(stringify_annotation(alias, "smart"), f"~{name}" if name in _ALIASES else name)
    text = text.replace("<factory>", "...")  # a dataclass's default, which Sphinx cannot parse
    return re.sub(r"~(?!baselines\.\w+Like\b)(\w+\.)+", "", text)


def _signature(sphinx: Sphinx, what: str, name: str, value: Any, options: Any, *texts: str | None) -> _Signature:
    arguments, result = (text and _short_types(text) for text in texts)
    return arguments, result


def setup(sphinx: Sphinx) -> dict[str, bool]:
    sphinx.connect("autodoc-process-docstring", _before_napoleon, priority=_NAPOLEON - 1)
    sphinx.connect("autodoc-process-docstring", _after_napoleon, priority=_NAPOLEON + 1)
    sphinx.connect("autodoc-process-signature", _signature)
    sphinx.connect("autodoc-skip-member", _skip_field)
    return {"parallel_read_safe": True}
