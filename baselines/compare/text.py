"""Prepares names and warnings for display. It imports nothing of weight, so the command can use it as it starts."""

import re
from collections.abc import Iterable

_FILE_NAME = re.compile(r"(?<!\S)\S+\.(?:zip|pkl)\b", re.IGNORECASE)  # of an agent, or of its normalisation


def printable(text: str) -> str:
    """A user's text on one line, without the characters that command a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def with_full_stop(text: str) -> str:
    """`text`, ending as a sentence does."""
    return text if text.endswith((".", "?", "!")) else f"{text}."


def without_seed_numbers(warning: str) -> str:
    """A warning without the digits in its file names. It is then the same for all the training seeds of an agent."""
    return _FILE_NAME.sub(lambda name: re.sub(r"\d+", "", name[0]), warning)


def without_repeats(warnings: Iterable[str]) -> list[str]:
    """Each of one agent's warnings once. Those that differ only in the files that they name count as one."""
    groups: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        groups.setdefault(_FILE_NAME.sub("", warning), []).append(warning)
    merged = []
    for first, *others in groups.values():
        if others:
            noun = "seed" if len(others) == 1 else "seeds"
            merged.append(f"{with_full_stop(first)} The same holds for {len(others)} more training {noun}")
        else:
            merged.append(first)
    return merged
