"""From a job file, as editors really save it, to its tables; and overrides on top of those."""

import codecs
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcrbto.errors import InputError

Overrides = Mapping[str, Any] | Iterable[str]

_USER_NAMED = ("define", "random", "design", "constraint", "limit_state")
_ALTERNATIVES = (("beta", "pf"), ("std", "cov"), ("limit", "relative_limit"))


def read_tables(path: Path) -> dict[str, Any]:
    try:
        text = _decoded(path.read_bytes())
    except OSError as error:
        raise InputError("", f"cannot read the job file: {error.strerror}", str(path)) from None
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError("", f"is not valid TOML: {error}{_hint(text, str(error))}", str(path)) from None


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def _hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    for pattern, advice in (
        (r"[“”‘’]", "use straight quotes"),
        (r"=\s*-?\d+,\d+\s*(#|$)", "the decimal mark is a point"),
        (r'"[^"]*\\', "write a path with / or in 'single quotes'"),
        (r"\b(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
        (r"[=,\[]\s*-?(\.\d|\d+\.(?!\d))", "a number needs a digit on both sides of its point"),
        (r"=\s*[A-Za-z]", "text and expressions need quotes"),
    ):
        if re.search(pattern, line):
            return f": {line[:80]} ({advice})"
    return f": {line[:80]}" if line else ""


def toml_value(text: str) -> Any:
    """The value that `text` spells in TOML, or else the text itself."""
    try:
        parsed = tomllib.loads(f"value = {text}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return text
    return parsed["value"] if len(parsed) == 1 else text


def apply_overrides(tables: dict[str, Any], overrides: Overrides) -> None:
    """Sets dotted keys, given as a mapping or as KEY=VALUE. `load[2].force` and `load.2.force` count from 1."""
    if isinstance(overrides, Mapping):
        pairs = list(overrides.items())
    else:
        pairs = [_split(setting) for setting in ([overrides] if isinstance(overrides, str) else overrides)]
    for key, value in pairs:
        _assign(tables, key, value)


def _split(setting: str) -> tuple[str, Any]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise InputError("--set", f"expected KEY=VALUE, such as optimize.beta=3.5, not '{setting}'")
    return key.strip(), toml_value(value.strip())


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    parts = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^.\[\]"]+)', key)] or [key]
    holder: Any = tables
    for depth, part in enumerate(parts):
        is_users_name = depth == 1 and parts[0].lower() in _USER_NAMED
        slot = _slot(holder, part, key, is_users_name)
        if depth < len(parts) - 1:
            holder = holder.setdefault(slot, {}) if isinstance(holder, dict) else holder[slot]
            continue
        holder[slot] = value
        if depth == 1 and parts[0].lower() in ("reliability", "optimize"):
            # The same key in a method's or a strategy's own table would win over this one.
            for table in holder.values():
                if isinstance(table, dict) and table is not value:
                    table.pop(_slot(table, part, key, False), None)
        # Asking for a β must replace the job's pf, not clash with it.
        for pair in _ALTERNATIVES:
            if part.lower() in pair and not is_users_name and parts[0].lower() != "reliability":
                holder.pop(_slot(holder, pair[pair[0] == part.lower()], key, False), None)


def _slot(holder: Any, part: str, key: str, exact: bool) -> str | int:
    if isinstance(holder, dict):
        return part if exact else next((name for name in holder if name.lower() == part.lower()), part)
    if not isinstance(holder, list):
        raise InputError(key, f"cannot be set, since what stands before '{part}' is not a table")
    if not part.isdecimal() or not 1 <= int(part) <= len(holder):
        raise InputError(key, f"cannot be set: in place of '{part}' give an entry's number, from 1 to {len(holder)}")
    return int(part) - 1
