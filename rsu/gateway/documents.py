"""A MAP or SPaT in XML or in Vanetza-NAP's JSON, to and from pycrate's values.

Each function walks the ASN.1 type beside the value. Whatever the type does not have is passed over.
"""

from typing import Any
from xml.etree.ElementTree import Element

from rsu.gateway.messages import Undecodable

# The two standards fill `regional` differently, and tools put letters in `name` that it cannot
# hold.
_DROPPED = {"regional", "name", "preemptPriorityData"}
_ANGLES = {"lat", "long", "lon"}
_PER_DEGREE = 10_000_000
_WRONG = (AttributeError, KeyError, OverflowError, StopIteration, TypeError, ValueError)


def from_xml(kind: Any, element: Element) -> Any:
    """XER, in any namespace. Raises Undecodable."""
    text, children = (element.text or "").strip(), {tag_of(child): child for child in element}
    try:
        if kind.TYPE == "SEQUENCE OF":
            return [from_xml(kind._cont, child) for child in element]
        if kind.TYPE in ("SEQUENCE", "CHOICE"):
            # In a list, a choice has no element of its own.
            bare = kind.TYPE == "CHOICE" and tag_of(element) in kind._cont
            children = {tag_of(element): element} if bare else children
            return _parts(kind, children, from_xml)
        if kind.TYPE == "ENUMERATED":
            return next(iter(children), text or tag_of(element))
        if kind.TYPE == "BIT STRING":
            bits = "".join(text.split())
            return int(bits, 2), len(bits)
        if kind.TYPE == "BOOLEAN":
            return "true" in (text, *children)
        return int(text) if kind.TYPE == "INTEGER" else text
    except Undecodable:
        raise
    except _WRONG:
        raise Undecodable(f"<{tag_of(element)[:40]}> cannot hold {text[:40]!r}") from None


def tag_of(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def from_json(kind: Any, value: Any) -> Any:
    """Raises Undecodable."""
    try:
        if kind.TYPE == "SEQUENCE OF":
            return [from_json(kind._cont, item) for item in value]
        if kind.TYPE in ("SEQUENCE", "CHOICE"):
            return _parts(kind, value, from_json)
        if kind.TYPE == "ENUMERATED":
            return kind._cont_rev[value]
        if kind.TYPE == "BIT STRING":
            size = kind._const_sz.lb
            return sum(1 << size - 1 - n for bit, n in kind._cont.items() if value.get(bit)), size
        if kind._name in _ANGLES and abs(value) <= 180:
            return round(value * _PER_DEGREE)
        return int(value) if kind.TYPE == "INTEGER" else value
    except Undecodable:
        raise
    except _WRONG:
        raise Undecodable(f"`{kind._name}` cannot be {str(value)[:40]!r}") from None


def to_json(kind: Any, value: Any) -> Any:
    if kind.TYPE == "SEQUENCE OF":
        return [to_json(kind._cont, item) for item in value]
    if kind.TYPE in ("SEQUENCE", "CHOICE"):
        parts = dict([value]) if kind.TYPE == "CHOICE" else value
        return {n: to_json(kind._cont[n], part) for n, part in parts.items() if n in kind._cont}
    if kind.TYPE == "ENUMERATED":
        return kind._cont[value] if value in kind._cont else 0  # noqa: SIM401
    if kind.TYPE == "BIT STRING":
        bits = f"{value[0]:0{value[1]}b}"
        return {name: bits[n : n + 1] == "1" for name, n in kind._cont.items()}
    if kind._name in _ANGLES and value != kind._const_val.ub:
        return value / _PER_DEGREE
    return value.hex() if isinstance(value, bytes) else value


def _parts(kind: Any, given: dict[str, Any], read: Any) -> Any:
    parts = {
        name: read(kind._cont[name], part)
        for name, part in given.items()
        if name in kind._cont and name not in _DROPPED
    }
    return next(iter(parts.items())) if kind.TYPE == "CHOICE" else parts
