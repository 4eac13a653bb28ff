"""What `rmab` adds to Typer's parsing and help."""

import re
import shlex
from pathlib import Path
from typing import Any

from typer.core import TyperCommand, TyperGroup

PAIR, LIST = "NAME=VALUE", "A,B,..."  # how the help shows a flag's value, and how such flags are known here


def _is_scenario(word: str) -> bool:
    from rmab_envs.registry import full_id

    try:
        return (Path(word).is_file() and not _is_agent(word)) or bool(full_id(word))
    except ValueError:
        return False


def _is_agent(word: str) -> bool:
    from baselines.families.catalogue import NAMES

    return word in NAMES or word.lower().endswith(".zip")


def _goes_on(form: str, value: str, word: str) -> bool:
    """Whether `word` looks like more of a flag's value, which a space has cut off."""
    if form == LIST:
        return value.endswith(",") or "," in word or _is_agent(word)
    return "=" not in value or value.endswith(("=", ",", ":")) or "=" in word


def _rewritten(flag: str, form: str, value: str) -> str:
    if form == LIST:
        return shlex.join([flag, ",".join(value.replace(",", " ").split())])
    value = re.sub(r"^([^\s=]+)\s*[=\s]\s*", r"\1=", value)
    return " ".join(shlex.join([flag, pair]) for pair in re.split(r",?\s+(?=\w+=)", value))


class _Help:
    def get_params(self, context: Any) -> list[Any]:
        """A flag that takes no value shows no type."""
        params = super().get_params(context)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class Group(_Help, TyperGroup):
    pass


class Command(_Help, TyperCommand):
    def parse_args(self, context: Any, args: list[str]) -> list[str]:
        """Refuse a value with spaces, such as `--agents a, b`, since `b` would pass for the scenario."""
        forms = {flag: param.metavar for param in self.params for flag in param.opts if param.metavar in (PAIR, LIST)}
        takes_scenario = any(param.name == "scenario" for param in self.params)
        for place, given in enumerate(args):
            flag, _, attached = given.partition("=")
            words = [attached] * bool(attached) + args[place + 1 :]
            if flag not in forms or not words:
                continue
            value = words[0]
            for word in words[1:]:
                if re.match(r"--?[a-z]|--$", word):
                    break
                if takes_scenario and (not _goes_on(forms[flag], value, word) or _is_scenario(word)):
                    break
                value += f" {word}"
            if value != words[0]:
                right = _rewritten(flag, forms[flag], value)
                raise ValueError(f"{flag} takes {forms[flag]} as one word: write {right}")
        return super().parse_args(context, args)
