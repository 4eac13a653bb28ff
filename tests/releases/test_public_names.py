"""`docs/public.toml` lists the public names. The reference is built from it, and each release's record too."""

import importlib
import tomllib

import record

PUBLIC = tomllib.loads((record.HERE.parents[1] / "docs" / "public.toml").read_text(encoding="utf-8"))


def test_every_listed_name_exists():
    assert [path for path in record.public_names() if not record.exists(path)] == []


def test_a_module_of_the_reference_exports_just_its_listed_names():
    for name, listed in PUBLIC["reference"].items():
        explained_elsewhere = PUBLIC["elsewhere"].get(name, ())
        assert set(importlib.import_module(name).__all__) - set(explained_elsewhere) == set(listed) - set(
            explained_elsewhere
        ), name
