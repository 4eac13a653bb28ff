"""Reads text as people save it, and writes files whole or not at all."""

import codecs
import json
import os
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, name: str, encoding: str | None = None, fallback: Callable[[], str] = lambda: "cp1252") -> str:
    """The text in `data`, which is the content of the file `name`.

    Without an `encoding`, these are tried in turn: the one that a byte-order mark names, UTF-16 if every other byte is
    zero, UTF-8, and the one that `fallback` returns.
    """
    encoding = encoding or next((codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if not encoding and abs(even - odd) > len(data[:2000]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"{name} is not valid {encoding} text, at byte {error.start}") from None
        text = data.decode(fallback(), errors="replace")
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise ValueError(f"{name} is not a text file")
    return text


def read_limited(path: PathLike, limit: int) -> bytes:
    """The bytes of a file of at most `limit` bytes."""
    with open(path, "rb") as file:
        too_large = os.fstat(file.fileno()).st_size > limit
        data = b"" if too_large else read_stream(file, limit)
    if too_large or len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 2**20:,} MiB")
    return data


def read_stream(stream: Any, limit: int) -> bytes:
    """A stream's bytes, up to a little past `limit`, without reserving that much."""
    parts, size = [], 0
    while size <= limit and (part := stream.read(2**24)):
        parts.append(part)
        size += len(part)
    return b"".join(parts)


def parse_json(text: str, name: str, unique_keys: bool = False) -> Any:
    """JSON, with errors that name the place."""

    def checked(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result: dict[str, Any] = {}
        for key, value in pairs:
            if key in result:
                raise ValueError(f"{name}: the key {key!r} appears twice")
            result[key] = value
        return result

    try:
        return json.loads(text, object_pairs_hook=checked if unique_keys else None)
    except json.JSONDecodeError as error:
        near = " ".join(text[max(0, error.pos - 40) : error.pos + 20].split())
        place = f"line {error.lineno}, column {error.colno}"
        raise ValueError(f"{name} is not valid JSON at {place}: {error.msg}, near {near!r}") from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply") from None


def read_json(path: PathLike, limit: int) -> Any:
    """A JSON file of ours, which someone may have edited."""
    return parse_json(decode(read_limited(path, limit), str(path)), str(path), unique_keys=True)


def check_format(name: str, value: Any, newest: int) -> None:
    """Refuse a format version that this release does not know."""
    if isinstance(value, str):
        raise ValueError(f"{name}: format must be a number, without quotes; got {value!r}")
    if isinstance(value, bool) or value not in range(1, newest + 1):
        raise ValueError(f"{name}: format is {value!r}, but this release reads up to format {newest}")


def _same_file(first: Path, second: Path) -> bool:
    """Also under two names, as where the file system ignores the letter case."""
    return first.resolve() == second.resolve() or (first.exists() and second.exists() and first.samefile(second))


def check_no_input(path: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse to write over one of the `inputs`, or over any Python module, since an agent or a family may import it."""
    target = Path(path)
    if any(source and _same_file(target, Path(source)) for source in inputs):
        raise ValueError(f"cannot write {path}: it is an input")
    if target.resolve().suffix.lower() == ".py" and target.exists():
        raise ValueError(f"cannot write {path}: it is a Python module")


def check_writable(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> None:
    """Fail before the work, not after it, if `path` cannot be written or is one of the `inputs`."""
    check_no_input(path, inputs)
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: the folder {target.parent} is read-only")


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    check_writable(path)
    data = content.encode(errors="replace") if isinstance(content, str) else content
    target = Path(path).resolve()
    if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
        target.write_bytes(data)
        return
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def dump_json(value: Any, depth: int = 0) -> str:
    """JSON with a line for each key, and each list of plain values on one line."""
    inner = "\n" + "  " * (depth + 1)
    if isinstance(value, dict) and value:
        parts = [f"{json.dumps(key)}: {dump_json(item, depth + 1)}" for key, item in value.items()]
        return "{" + inner + f",{inner}".join(parts) + inner[:-2] + "}"
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        return "[" + inner + f",{inner}".join(dump_json(item, depth + 1) for item in value) + inner[:-2] + "]"
    return json.dumps(value, allow_nan=False)
