"""How the readers compare names, and how they word a refusal."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

from rsu.errors import InputError

_JOINERS = re.compile(r"[\s_\-\u2010-\u2015\u200b]+")
# Not NFKC, which would read 10² as 102. U+DCA0 is a no-break space in a Windows code page.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | str.maketrans(
    "\u2212\u2013\u2019\xa0\u2007\u2009\u202f\u3000\udca0", "--'      "
)
_SHOWN_CHARACTERS = 60


def fault(path: Path, line: int | None, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}" if line else f"{path}: {cause}")


def shown(value: object) -> str:
    """A value from a file, short and harmless enough for a message."""
    text = repr(value[: 2 * _SHOWN_CHARACTERS] if isinstance(value, str) else value)
    text = re.sub(r"\\udc([89a-f][0-9a-f])", r"\\x\1", text)
    return text if len(text) <= _SHOWN_CHARACTERS else f"{text[:_SHOWN_CHARACTERS]}..."


def listed(values: Iterable[object], most: int = 12) -> str:
    """Values from a file, for a message."""
    every = list(values)
    more = f" and {len(every) - most:,} more" if len(every) > most else ""
    return ", ".join(map(shown, every[:most])) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def folded(name: str) -> str:
    """`name` without its letter case, letter width, spaces, dashes and underscores."""
    return _JOINERS.sub("", unicodedata.normalize("NFKC", name[:512]).casefold())


def narrowed(text: str) -> str:
    """`text` with full-width characters, odd spaces and minus signs as their ASCII forms."""
    return text if text.isascii() else text.translate(_NARROW)


def composed(name: str) -> str:
    """`name` with its accents and spaces in one form, so that look-alikes are the same name."""
    return name if name.isascii() else unicodedata.normalize("NFC", name[:512].replace("\xa0", " "))


def same_name(name: str, known: Collection[str]) -> str | None:
    """The one of `known` that `name` is a spelling of."""
    if name in known:
        return name
    key = folded(name)
    matches = [other for other in known if folded(other) == key]
    return matches[0] if len(matches) == 1 else None


def nearest(name: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """The one of `known` that `name` is most likely a slip for."""
    by_key = {folded(other): other for other in known}
    close = difflib.get_close_matches(folded(name)[:128], by_key, 1, likeness)
    return by_key[close[0]] if close else None


def choices(name: str, known: Collection[str]) -> str:
    """A sentence that says what to write in place of `name`."""
    close = [other for other in known if _is_slip(name, other)]
    return offer(close[0] if len(close) == 1 else None, known)


def offer(meant: str | None, known: Collection[str]) -> str:
    listed = ", ".join(known)
    listed = listed if len(listed) <= 300 else f"{listed[:300]}..."
    return f"Did you mean {meant!r}? Known: {listed}" if meant else f"Use one of: {listed}"


def _is_slip(name: str, other: str) -> bool:
    """One letter of a word is missing, added, wrong or swapped. More may be another thing's name,
    as `west` is beside `east`, and so may another number or initial."""
    if folded(name) == folded(other):
        return True
    words, others = (_JOINERS.split(text[:512].casefold()) for text in (name, other))
    pairs = [pair for pair in zip(words, others, strict=False) if pair[0] != pair[1]]
    if len(words) != len(others) or len(pairs) != 1 or max(map(len, pairs[0])) < 4:
        return False
    a, b = pairs[0]
    for _ in range(2):
        while a and a[:1] == b[:1]:
            a, b = a[1:], b[1:]
        a, b = a[::-1], b[::-1]
    return (a + b).isalpha() and (max(len(a), len(b)) == 1 or (len(a) == 2 and a == b[::-1]))
