"""Small TOML files, read into typed values. A refusal names the line and the key."""

import math
import operator
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from rsu.errors import InputError
from rsu.files.toml_source import Source, Where
from rsu.files.wording import choices, fault, same_name, shown

MAX_TOML_BYTES = 1 << 20

_T = TypeVar("_T")
_WHOLE = re.compile(r"\s*[+-]?[0-9]{1,30}\s*")
_DECIMAL = re.compile(r"\s*[+-]?[0-9]{1,30}(\.[0-9]{1,30})?\s*")
_THOUSANDS = re.compile(r"= *([1-9][0-9]{0,2})\.000\b")
_BOUNDS = {
    "ge": (operator.ge, "at least"),
    "gt": (operator.gt, "more than"),
    "le": (operator.le, "at most"),
    "lt": (operator.lt, "less than"),
}
_RECORDS = (inspect.StructType, inspect.DataclassType, inspect.TypedDictType)


def read_toml(path: Path, kind: type[_T]) -> _T:
    """The file as a value of `kind`, which is any type that msgspec knows.

    A field's key may be in any letter case, with dashes for underscores, and an unknown key is
    refused. If `kind` has a `version` with a default, a higher one is refused before all else.
    """
    document = Document(path)
    return document.build(document.tidy(kind), kind)


class Document(Source):
    """A TOML file on its way to a typed value."""

    def __init__(self, path: Path, limit_bytes: int = MAX_TOML_BYTES) -> None:
        super().__init__(path, limit_bytes)
        # The keys that the file spells otherwise than their fields.
        self._spellings: dict[Where, str] = {}
        self._top_keys: Collection[str] = ()
        # Much of Europe writes five thousand as 5.000, which TOML takes for five.
        self._thousands = {int(digits) for digits in _THOUSANDS.findall(self._skeleton)}

    def tidy(self, kind: type[Any]) -> Any:
        """The fields as plain values, spelled and typed as `kind` has them."""
        return self._tidy(self.fields, inspect.type_info(kind), ())

    def build(self, fields: Any, kind: type[_T]) -> _T:
        try:
            return msgspec.convert(fields, kind, str_keys=True)
        except (msgspec.ValidationError, OverflowError) as error:
            raise fault(self.path, None, str(error).replace("`$.", "`")[:400]) from None

    def fault(self, where: Where, cause: str) -> InputError:
        written = tuple(self._spellings.get(where[: n + 1], key) for n, key in enumerate(where))
        return fault(self.path, self.line_of(written), cause)

    def _wrong(self, value: object, where: Where, wanted: str) -> InputError:
        given = {dict: "a table", bool: str(value is True).lower()}.get(type(value))
        return self.fault(where, f"{_named(where)} must be {wanted}, not {given or shown(value)}")

    def _tidy(self, value: Any, kind: inspect.Type, where: Where) -> Any:
        if isinstance(kind, inspect.Metadata):
            return self._tidy(value, kind.type, where)
        if isinstance(kind, inspect.UnionType):
            kinds = [one for one in kind.types if not isinstance(one, inspect.NoneType)]
            return self._tidy(value, kinds[0], where) if len(kinds) == 1 else value
        if isinstance(kind, inspect.IntType | inspect.FloatType):
            return self._number(value, kind, where)
        if isinstance(kind, inspect.StrType):
            return self._text_value(value, kind, where)
        if isinstance(kind, inspect.BoolType) and not isinstance(value, bool):
            raise self._wrong(value, where, "true or false, without quotes")
        if isinstance(kind, inspect.LiteralType) and isinstance(value, str):
            known = [str(one) for one in kind.values]
            if (name := same_name(value, known)) is None:
                cause = f"{_named(where)} cannot be {shown(value)}. {choices(value, known)}"
                raise self.fault(where, cause)
            return name
        if isinstance(kind, inspect.CollectionType | inspect.TupleType):
            return self._list(value, kind, where)
        if isinstance(kind, (*_RECORDS, inspect.DictType)) and not isinstance(value, dict):
            raise self._wrong(value, where, "a table")
        if isinstance(kind, _RECORDS):
            return self._record(value, kind, where)
        if isinstance(kind, inspect.DictType):
            return {
                key: self._tidy(item, kind.value_type, (*where, key)) for key, item in value.items()
            }
        return value

    def _record(
        self,
        table: dict[str, Any],
        kind: inspect.StructType | inspect.DataclassType | inspect.TypedDictType,
        where: Where,
    ) -> dict[str, Any]:
        fields = {field.encode_name: field for field in kind.fields}
        if not where:
            self._top_keys = fields
        tidy: dict[str, Any] = {}
        if (tag := getattr(kind, "tag_field", None)) in table:
            tidy[tag] = table[tag]
        # The version goes first, as a newer file may have keys that are unknown here.
        for key in sorted(table.keys() - tidy, key=lambda key: (key.lower() != "version", key)):
            name = same_name(key, fields)
            if name is None:
                raise self._unknown(key, fields, where)
            if name in tidy:
                raise self.fault((*where, key), f"{_named((*where, name))} is given twice")
            if name != key:
                self._spellings[(*where, name)] = key
            tidy[name] = self._tidy(table[key], fields[name].type, (*where, name))
            if name == "version" and type(current := fields[name].default) is int:
                self._check_version(tidy[name], current, (*where, name))
        for name, field in fields.items():
            if field.required and name not in tidy:
                raise self.fault(where, f"{_named((*where, name))} is missing")
        return tidy

    def _unknown(self, key: str, known: Collection[str], where: Where) -> InputError:
        place = f" in {_named(where)}" if where else ""
        fix = choices(key, known)
        if where and same_name(key, self._top_keys):
            fix = "It belongs at the top of the file, above the first [table]"
        return self.fault((*where, key), f"unknown key {shown(key)}{place}. {fix}")

    def _check_version(self, version: object, current: int, where: Where) -> None:
        if isinstance(version, int) and version > current:
            cause = f"the file has version {shown(version)}; this release reads {current}"
            raise self.fault(where, f"{cause}. Upgrade rsu to read it")
        if isinstance(version, int) and version < 1:
            raise self._wrong(version, where, "at least 1")

    def _list(
        self, value: Any, kind: inspect.CollectionType | inspect.TupleType, where: Where
    ) -> list[Any]:
        if not isinstance(value, list):
            raise self._wrong(value, where, "a list in [brackets]")
        if isinstance(kind, inspect.CollectionType):
            kinds = (kind.item_type,) * len(value)
        elif len(kinds := kind.item_types) != len(value):
            raise self._wrong(value, where, f"a list of {len(kinds)}")
        return [self._tidy(item, kinds[n], (*where, n)) for n, item in enumerate(value)]

    def _text_value(self, value: Any, kind: inspect.StrType, where: Where) -> str:
        if type(value) is int:  # Lanes and phases are often numbered.
            value = str(value)
        if not isinstance(value, str):
            raise self._wrong(value, where, 'text in "quotes"')
        shortest, longest = kind.min_length or 0, kind.max_length
        if len(value) < shortest:
            raise self._wrong(value, where, f"{shortest} or more characters long")
        if longest is not None and len(value) > longest:
            raise self._wrong(value, where, f"at most {longest} characters long")
        return value

    def _number(self, value: Any, kind: inspect.IntType | inspect.FloatType, where: Where) -> Any:
        whole = isinstance(kind, inspect.IntType)
        if isinstance(value, str) and (_WHOLE if whole else _DECIMAL).fullmatch(value):
            value = int(value.strip()) if whole else float(value.strip())
        if whole and isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
            if value in self._thousands:
                cause = f"{value:.3f} may mean {value:.0f} or {value * 1000:.0f}"
                raise self.fault(where, f"{cause}. Write {_named(where)} without a point")
            value = int(value)
        if type(value) is not int and (whole or type(value) is not float or math.isnan(value)):
            raise self._wrong(value, where, "a whole number" if whole else "a number")
        for name, (holds, words) in _BOUNDS.items():
            if (bound := getattr(kind, name)) is not None and not holds(value, bound):
                raise self._wrong(value, where, f"{words} {bound:.15g}")
        return value


def _named(where: Where) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{step[:60]}" for step in where)
    return f"`{''.join(steps).removeprefix('.')}`"
