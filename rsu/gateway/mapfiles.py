"""A file with a MAP or MAPEM in it: UPER as bytes or in hex, XML, or Vanetza-NAP's JSON."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from rsu.errors import InputError
from rsu.files.text import read_bytes, read_document
from rsu.gateway import documents, uper, vanetza
from rsu.gateway.messages import Undecodable

MAX_FILE_BYTES = 2**21

_UPER_STARTS = (b"\x00", b"\x01", b"\x02", b"\x03")
# MMITSS puts this and the junction's name before the hex.
_PAYLOAD = re.compile(r"\Apayload\s+\S+\s")


def read_map(path: Path) -> bytes:
    """The message in UPER."""
    content = read_bytes(path, MAX_FILE_BYTES)
    if content.startswith(_UPER_STARTS):
        return content
    text = read_document(path, MAX_FILE_BYTES).strip()
    try:
        if text.startswith("<"):
            return uper.encode_map(_from_xml(text), "etsi", 0)
        if text.startswith("{"):
            return uper.encode_map(vanetza.decode_map(text), "etsi", 0)
    except Undecodable as error:
        raise InputError(f"{path}: this is no MAP or MAPEM: {error}") from None
    digits = "".join(_PAYLOAD.sub("", text).split())
    try:
        return bytes.fromhex(digits)
    except ValueError:
        stray = re.search("[^0-9a-fA-F]", digits)
        cause = f"it has {stray.group()!a}" if stray else "it has an odd number of digits"
        raise InputError(f"{path}: this is not UPER, XML or JSON, and as hex {cause}") from None


def _from_xml(text: str) -> dict[str, Any]:
    if "<!DOCTYPE" in text:
        raise Undecodable("it has a DOCTYPE, which is not read")
    try:
        root = ElementTree.fromstring(text.encode(errors="replace").decode())
    except ElementTree.ParseError as error:
        raise Undecodable(f"its XML is broken: {error}") from None
    for element in root.iter():
        if documents.tag_of(element) in ("map", "MapData"):
            value: dict[str, Any] = documents.from_xml(uper.MAP_TYPE, element)
            return value
    raise Undecodable("it has no element <map> or <MapData>")
