"""Quote paths and names for Hydra, whose grammar would split `a,b.csv`, refuse `Zürich` and read `007` as 7."""

import csv
import re
from fnmatch import fnmatchcase

from hydra.core.override_parser.types import Quote, QuotedString

from physgl_torch.cli.paths import as_path, matches
from physgl_torch.errors import InputError

_FOLDERS = ("output", "resume", "hydra.run.dir", "hydra.sweep.dir")  # one for a whole sweep
_TEXT = (*_FOLDERS, "feeder", "truth", "table", "cluster.address", "data.*")
_NAME_LISTS = ("simulation.cuts", "prior.locked")
_MAPPINGS = ("data.columns", "data.units")  # the user chooses their keys
_NUMBER_OR_TEXT = ("data.clock_shift",)


def quote_override(override: str, sweeping: bool = False) -> str:
    """The override as Hydra must be given it, to mean what the user typed. Hydra's own quotes still work."""
    left, equals, value = override.partition("=")
    key = left.lstrip("+")
    if override.startswith("~hydra"):
        return override
    if override.startswith("~"):
        raise InputError(f"{override}: a setting cannot be removed. To give it no value, write KEY=null.")
    if not equals:
        raise InputError(
            f"{override}: a setting is written KEY=VALUE, as in data.readings=ami.csv.\n"
            "If this is the rest of a path with a space, put the whole setting in quotes."
        )
    if key in _MAPPINGS:
        return f"++{key}={value}"
    if key.rpartition(".")[0] in _MAPPINGS:
        left = f"++{key}"
    if key in _NAME_LISTS:
        return f"{left}={_name_lists(value)}"
    if key in _NUMBER_OR_TEXT or not any(fnmatchcase(key, pattern) for pattern in _TEXT):
        return override
    if not value:
        raise InputError(f"{override}: the value is empty. Give one, or write {key}=null for none.")
    if matches(as_path(value)):
        return f"{left}={_text(value)}"
    if value[0] in "'\"" and value[-1] == value[0]:
        return f"{left}={value}"
    values = value.split(",") if sweeping and key not in _FOLDERS else [value]
    return f"{left}={','.join(map(_text, values))}"


def quoted(text: str) -> str:
    """Hydra's spelling of exactly this text."""
    return _in_quotes(re.sub(r"(\\*)\$\{", r"\1\1\\${", text))


def _in_quotes(text: str) -> str:
    return QuotedString(text=text, quote=Quote.single).with_quotes()


def _text(value: str) -> str:
    """`null` and `${...}` keep their meaning, unless a file is really called that."""
    if value == "null":
        return value
    return quoted(value) if matches(as_path(value)) else _in_quotes(value)


def _name_lists(value: str) -> str:
    """`[a,b]` or `a,b` with each name quoted; `[a],[b]` stays a sweep of two lists."""
    lists = []
    for listed in re.split(r"\]\s*,\s*\[", value.removeprefix("[").removesuffix("]")):
        names = next(csv.reader([listed], skipinitialspace=True))
        lists.append(",".join(quoted(name.strip().strip("'")) for name in names if value != "null"))
    return ",".join(f"[{names}]" for names in lists)
