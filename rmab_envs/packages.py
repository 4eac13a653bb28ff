"""A user's modules: importing them by name, noticing when they change, and telling workers which to import."""

import hashlib
import importlib
import inspect
import os
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType

_REMEMBERED: dict[str, None] = {}  # those that register something, in the order of their import
_LOADED: dict[str, tuple[Path, str]] = {}  # those that were imported through us, with their files as they were
_INSTALLED = tuple(
    os.path.normcase(folder) + os.sep  # Windows spells one folder both Lib and lib
    for folder in (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
)


def file_digest(*paths: Path) -> str:
    """A fingerprint of the files' contents. One that cannot be read counts as empty."""
    digest = hashlib.sha256()
    for path in paths:
        with suppress(OSError), open(path, "rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()[:16]


def source_of(name: str) -> Path | None:
    """The Python file of an imported module."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    return Path(file) if isinstance(file, str) and file.endswith(".py") else None


@contextmanager
def searching(*folders: Path, packages: tuple[str, ...] = ()) -> Iterator[None]:
    """Within the block, imports also search `folders`. A console script, unlike `python`, omits the current folder.

    Modules that are imported meanwhile are recorded for `forget`, if they belong to `packages` or are not installed.
    """
    before, own = set(sys.modules), {name.partition(".")[0] for name in packages}
    sys.path.extend(map(str, folders))
    importlib.invalidate_caches()
    try:
        yield
    finally:
        for folder in folders:
            sys.path.remove(str(folder))
        for name in set(sys.modules) - before:
            top, path = name.partition(".")[0], source_of(name)
            if path is None or top in ("rmab_envs", "baselines"):
                continue
            if top in own or not os.path.normcase(path).startswith(_INSTALLED):
                _LOADED.setdefault(name, (path, file_digest(path)))


def forget(always: bool = False) -> None:
    """Drop the modules that `searching` recorded, if one of their files has changed, so that they load again."""
    if always or any(file_digest(path) != digest for path, digest in _LOADED.values()):
        while _LOADED:
            name, (path, _) = _LOADED.popitem()
            if source_of(name) == path:
                del sys.modules[name]


def import_package(name: str) -> ModuleType:
    """Import a module for the ids and agents that it registers. It may lie in the current folder."""
    if not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"{name!r} is not the name of a module, such as my_package")
    forget()
    with searching(Path.cwd(), packages=(name,)):
        module = importlib.import_module(name)
    _REMEMBERED[name] = None
    return module


def remember_caller() -> str | None:
    """Record the module that called our caller, for workers to import. Return its name, or `None` for a script."""
    name = str(inspect.stack(0)[2].frame.f_globals.get("__name__"))
    if name in ("__main__", "__mp_main__") or not source_of(name):
        return None
    _REMEMBERED[name] = None
    return name


def remembered() -> dict[str, Path]:
    """The remembered modules, each with its file."""
    return {name: path for name in _REMEMBERED if (path := source_of(name)) and path.exists()}
