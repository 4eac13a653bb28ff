"""The cache of compiled kernels. An entry is used only if all that it was built from is the same, and it is whole.

numba's own looks at a kernel's file alone, though the helpers and constants of other files are compiled into it.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from rmab_envs.core import checks

_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}  # their versions stand for their contents
_VERSIONS = (numba.__version__, llvmlite.__version__, np.__version__, sys.version)
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")


def _bodies(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _bodies(constant)


def _function(function: Any, seen: set[Any]) -> list[Any]:
    """A function's code, and every value that it can name."""
    bodies = list(_bodies(function.__code__))
    names = sorted({name for body in bodies for name in body.co_names})
    constants = [value for body in bodies for value in body.co_consts if not isinstance(value, CodeType)]
    named = [function.__globals__[name] for name in names if name in function.__globals__]
    closed = [cell.cell_contents for cell in function.__closure__ or ()]
    code = [(body.co_code, body.co_names, body.co_argcount) for body in bodies]
    return [code, _described((constants, function.__defaults__, named, closed), names, seen)]


def _described(value: Any, names: list[str], seen: set[Any]) -> Any:
    """All of `value` that can reach compiled code which mentions `names`. Raises `TypeError` if that is unknown."""
    if value is None or value is ... or isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        return type(value).__name__, value
    if isinstance(value, slice | range):  # from Python 3.14 on, a slice such as `[:]` is a constant
        return type(value).__name__, _described((value.start, value.stop, value.step), names, seen)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, tuple | list | set | frozenset):
        items = sorted(value, key=repr) if isinstance(value, set | frozenset) else value
        return getattr(value, "_fields", None), [_described(item, names, seen) for item in items]
    if isinstance(value, type) and issubclass(value, tuple):
        return value.__module__, value.__qualname__, getattr(value, "_fields", None)
    if isinstance(value, numba.types.BaseTuple):
        return _described(getattr(value, "instance_class", None), names, seen), _described(value.types, names, seen)
    if isinstance(value, numba.types.Type):
        return str(value)
    if function := getattr(value, "py_func", None) or getattr(value, "_defn", None):  # compiled, or an intrinsic
        if function in seen:
            return function.__qualname__
        seen.add(function)
        options = _described(list(getattr(value, "targetoptions", {}).items()), names, seen)
        return function.__module__, function.__qualname__, options, _function(function, seen)
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", type(value).__module__)
    if str(home).partition(".")[0] in _LIBRARIES and hasattr(value, "__name__"):
        return home, value.__name__
    if not isinstance(value, ModuleType):
        raise TypeError(f"the cache cannot tell whether {value!r} has changed")
    if (mention := (value, *names)) in seen:
        return home
    seen.add(mention)
    return [_described(vars(value)[name], names, seen) for name in names if name in vars(value)]


def _home(function: Any) -> Path:
    """The folder that a function's package is imported from, or else what stands for its file."""
    source = Path(function.__code__.co_filename)
    depth = str(function.__module__).count(".")
    return source.parents[depth] if source.is_file() and depth < len(source.parents) else source


@functools.cache
def _warn_once(home: Path, cause: str) -> None:
    checks.warn(f"kernels in {home} are not cached, so each run compiles them again: {cause}")


@contextlib.contextmanager
def _or_uncached(function: Any) -> Iterator[None]:
    """Turn a failure into a warning, which all the kernels of an installation share."""
    try:
        yield
    except Exception as error:
        if isinstance(error, PermissionError) and sys.platform == "win32":  # another process is using the entry
            return
        cause = f"{type(error).__name__}: {error} (numba {numba.__version__})"
        if isinstance(error, OSError):
            cause = f"{error.strerror or error}. Set NUMBA_CACHE_DIR to a folder that can be written"
        _warn_once(_home(function), cause)


class KernelCache:
    """Takes the place of a dispatcher's cache. Whatever goes wrong here, the kernel is compiled instead."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._replaced = dispatcher._cache
        for name in ("load_overload", "save_overload"):
            theirs, ours = (inspect.signature(getattr(each, name)) for each in (self._replaced, self))
            if len(theirs.parameters) != len(ours.parameters):
                raise TypeError(f"{name} takes other arguments than it did")

    def __getattr__(self, name: str) -> Any:
        """Whatever else numba asks of a cache is answered by its own, which stores nothing."""
        return getattr(self._replaced, name)

    @property
    def cache_path(self) -> str | None:
        with _or_uncached(self._dispatcher.py_func):
            return self._files().cache_path
        return None

    def _files(self) -> Any:
        """numba's own cache of the kernel, which knows where the files are and how to write them."""
        from numba.core.caching import FunctionCache

        function = self._dispatcher.py_func
        try:
            return FunctionCache(function)
        except RuntimeError as error:
            if "no locator" not in str(error):
                raise
            if Path(function.__code__.co_filename).is_file():
                raise OSError("there is no folder for the cache") from None
            raise ValueError("only a kernel that is defined in a file can be cached") from None

    def _key(self, signature: Any, codegen: Any) -> str:
        """Text, so that reading an index never imports the module of some other family's types."""
        built_from = _described((self._dispatcher, tuple(getattr(signature, "args", signature))), [], set())
        settings = [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
        return hashlib.sha256(repr((built_from, codegen.magic_tuple(), settings, _VERSIONS)).encode()).hexdigest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with _or_uncached(self._dispatcher.py_func):
            target_context.refresh()
            files, key = self._files(), self._key(sig, target_context.codegen())
            try:
                checksum, content = files._cache_file.load(key)
            except Exception:  # there is no entry, or a damaged one. If saving cannot mend that, it will say why.
                return None
            if checksum == _checksum(key, content):
                return files._impl.rebuild(target_context, pickle.loads(content))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with _or_uncached(self._dispatcher.py_func):
            from numba.core.serialize import dumps

            files, key = self._files(), self._key(sig, data.codegen)
            if not files._impl.check_cachable(data):  # which warns, and gives the reason
                return
            content = dumps(files._impl.reduce(data))
            entry = _checksum(key, content), content
            try:
                files._cache_file.save(key, entry)
            except Exception:  # the index may be damaged
                files.flush()
                files._cache_file.save(key, entry)
            files._cache_file.load(key)  # an entry that cannot be read is of no use


def attach(dispatcher: Any) -> None:
    """Have a numba dispatcher keep its compiled code on disk, or warn that it cannot."""
    with _or_uncached(dispatcher.py_func):
        dispatcher._cache = KernelCache(dispatcher)


def _checksum(key: str, content: bytes) -> bytes:
    """Ties an entry to its key. After a crash or a race, the index may point to another entry's file."""
    return hashlib.sha256(key.encode() + content).digest()
