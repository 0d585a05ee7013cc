"""TOML as text: mended and bounded before `tomllib` sees it, and searched for a key's line."""

import functools
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

from rsu.files.text import NOT_UTF8, has_stray_bytes, read_document
from rsu.files.wording import fault, shown

MAX_DEPTH = 16
MAX_WORD = 256
MAX_TABLES = 150_000

Where = tuple[str | int, ...]
"""The keys and indexes that lead to a value."""

# A string that is never closed still matches, so that no text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'''
    r"""|'''(?:[^']++|'(?!''))*+'{0,5}"""
    r"""|"(?:[^"\\\n]++|\\[^\n])*+"?|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_ODD_SPACE = re.compile("[\xa0\u2000-\u200b\u202f\u3000]")
_BRACKET = re.compile(r"[\[\]{}]")
_LONG_WORD = re.compile(rf"(?<!\w)\w{{{MAX_WORD + 1}}}")
_LONG_KEY = re.compile(rf"(?:\.[^.,=\n]*+){{{MAX_DEPTH}}}")
_HEADER_OR_KEY = re.compile(r"^[ \t]*+(\[[^,=\n]*+$|[^=\n]*+(?==))", re.MULTILINE)
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")
_HINTS = {
    "[\u2018\u2019\u201c\u201d\u201e]": "Use straight quotes in place of the curly ones",
    r'"[^"]*\\': "Put a path with backslashes in 'single quotes'",
    r"^\s*[\w-]+\s*=\s*\d+,\d+\s*$": "Write numbers with a decimal point and no thousands mark",
    r"^\s*[\w-]+\s*=\s*[\d.]+ ?[a-z/]+\s*$": "Write the number alone: its unit is in the key",
    r"^\s*[\w-]+\s*=\s*(True|TRUE|False|FALSE)\s*$": "Write true and false in lower case",
    r"^\s*[\w-]+\s*=[\s\[]*[A-Za-z./~]": 'Put text in quotes, as in key = "text"',
    r"^\s*[\w-]+\s*=\s*$": "Give the key a value, or remove the line",
    r'^\s*(\{|---|"?[\w-]+"?\s*:)': "The file must be TOML, with lines such as key = 1",
    r"^[^=\[\]{}\"']*$": "If this is a title or a comment, start it with #",
}


class Source:
    """A TOML file: `fields` is what it holds."""

    def __init__(self, path: Path, limit_bytes: int) -> None:
        self.path = path
        self._text, self._skeleton = _mended(read_document(path, limit_bytes))
        self._check_bounds()
        try:
            self.fields: dict[str, Any] = tomllib.loads(self._text)
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_fault(str(error)) from None

    def line_of(self, where: Where) -> int | None:
        """The line of the statement that comes nearest to setting the value at `where`."""
        best_line, best_length = None, 0
        table: Where = ()
        repeats: Counter[Where] = Counter()
        depth = 0
        lines = zip(self._text.split("\n"), self._skeleton.split("\n"), strict=False)
        for number, (line, bare) in enumerate(lines, 1):
            here: Where = ()
            if depth == 0 and bare.lstrip().startswith("["):
                here = table = _enter(line.strip(), repeats)
            elif depth == 0 and "=" in bare:
                here = (*table, *_keys_of(f"{line[: bare.index('=')]}=0"))
            depth += bare.count("[") + bare.count("{") - bare.count("]") - bare.count("}")
            length = min(len(here), len(where))
            if length > best_length and here[:length] == where[:length]:
                best_line, best_length = number, length
        return best_line

    def _check_bounds(self) -> None:
        """`tomllib` recurses on brackets, and takes quadratic time on dotted keys and digits."""
        skeleton = self._skeleton
        if has_stray_bytes(self._text):
            for number, line in enumerate(self._text.split("\n"), 1):
                if has_stray_bytes(line):
                    raise fault(self.path, number, f"{shown(line)} {NOT_UTF8}")
        too_deep = f"values are nested deeper than the limit of {MAX_DEPTH}"
        too_long = f"a number or a bare key is longer than the limit of {MAX_WORD} characters"
        for pattern, cause in ((_LONG_KEY, too_deep), (_LONG_WORD, too_long)):
            if found := pattern.search(skeleton):
                raise fault(self.path, skeleton.count("\n", 0, found.start()) + 1, cause)
        # Each table costs the parser a kilobyte, and each dot in a key makes one.
        keys = _HEADER_OR_KEY.findall(skeleton)
        if sum(key.count(".") + key.startswith("[") for key in keys) > MAX_TABLES:
            raise fault(self.path, None, f"there are more tables than the limit of {MAX_TABLES:,}")
        depth = 0
        for found in _BRACKET.finditer(skeleton):
            depth += 1 if found[0] in "[{" else -1
            if depth > MAX_DEPTH:
                raise fault(self.path, skeleton.count("\n", 0, found.start()) + 1, too_deep)

    def _syntax_fault(self, message: str) -> Exception:
        lines = self._text.rstrip().split("\n")
        position = _POSITION.search(message)
        number = min(int(position[1]), len(lines)) if position and position[1] else len(lines)
        line = lines[number - 1][:200].strip()
        cause = _POSITION.sub("", message)[:200]
        hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), None)
        if cause.startswith("Cannot"):
            hint = "Give each key and each table once"
        return fault(
            self.path, number, f"{shown(line)} is not TOML ({cause}){f'. {hint}' if hint else ''}"
        )


def _mended(text: str) -> tuple[str, str]:
    """The text without comments and odd spaces, and the same with every string blanked out."""
    kept, bare, end = [], [], 0
    for found in _STRING_OR_COMMENT.finditer(f"{text}\n#"):
        between, token, end = _ODD_SPACE.sub(" ", text[end : found.start()]), found[0], found.end()
        if token.startswith("#"):
            token = ""
        kept += [between, token]
        bare += [between, "\n".join('"' * len(part) for part in token.split("\n"))]
    return "".join(kept), "".join(bare)


def _enter(header: str, repeats: Counter[Where]) -> Where:
    """Where a table's header leads. `repeats` counts the entries of each array of tables."""
    *parents, last = _keys_of(header)
    where: Where = ()
    for key in parents:
        where = (*where, key)
        if where in repeats:
            where = (*where, repeats[where] - 1)
    where = (*where, last)
    if header.startswith("[["):
        repeats[where] += 1
        return (*where, repeats[where] - 1)
    return where


@functools.lru_cache(maxsize=64)
def _keys_of(statement: str) -> tuple[str, ...]:
    keys, value = [], tomllib.loads(statement)
    while isinstance(value, dict) and value:
        ((key, value),) = value.items()
        keys.append(key)
    return tuple(keys)
