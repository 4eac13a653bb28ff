"""The reference is complete: each public name explains its arguments and its result, and `dir` shows it."""

import importlib
import inspect
import pkgutil
import re

import pytest
import record

PATHS = record.public_names()


def section(docstring, *titles):
    """The indented lines under any of these headings."""
    return "".join(re.findall(rf"^(?:{'|'.join(titles)}):\n((?:    .*\n|\n)+)", docstring + "\n", re.MULTILINE))


def omissions(value):
    """What the docstring of a function or a class leaves out."""
    function = getattr(value, "py_func", value)  # a compiled kernel
    docstring = inspect.getdoc(function) or ""
    if not docstring:
        return ["the docstring"]
    if inspect.isclass(value) and (issubclass(value, Exception) or getattr(value, "_is_protocol", False)):
        return []
    explained = section(docstring, "Args", "Attributes")
    if inspect.isclass(value):  # a model inherits the explanations of the arguments that it inherits
        explained += "".join(section(inspect.getdoc(parent) or "", "Args") for parent in value.__mro__[1:])
    heads = re.findall(r"^    (\S[^:\n]*):", explained, re.MULTILINE)
    names = set(re.findall(r"\w+", " ".join(heads)))
    signature = inspect.signature(function)
    missing = [name for name in signature.parameters if name not in names | {"self", "cls"} and name[0] != "_"]
    gives_something = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    has_arguments = bool(set(signature.parameters) - {"self", "cls"})
    if gives_something and has_arguments and not section(docstring, "Returns", "Yields"):
        missing.append("the result")
    return missing


@pytest.mark.parametrize("path", PATHS)
def test_each_argument_and_result_is_explained(path):
    value = pkgutil.resolve_name(path)
    if isinstance(value, property) or hasattr(value, "attrname"):
        assert inspect.getdoc(value), "a property needs a docstring"
    elif inspect.isclass(value) or inspect.isroutine(value) or hasattr(value, "py_func"):
        assert omissions(value) == []


def test_an_argument_that_is_only_mentioned_is_not_explained():
    def play(seed, episodes) -> float:
        """Play from `seed`.

        Args:
            episodes: How many, from the seed: on.
        """

    assert omissions(play) == ["seed", "the result"]


@pytest.mark.parametrize("home", sorted({path.partition(":")[0] for path in PATHS}))
def test_dir_shows_all_that_a_module_exports(home):
    module = importlib.import_module(home)
    assert set(getattr(module, "__all__", ())) <= set(dir(module))
