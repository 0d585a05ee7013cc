"""A page is one document: its template, with its styles and scripts inside it.

Its content security policy allows those by their hashes and nothing else, so that even a name that
escaped its quoting could neither run nor fetch anything.
"""

import base64
import gzip
import hashlib
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import msgspec
from markupsafe import Markup

from rsu.text import printable


class Page(NamedTuple):
    html: str
    policy: str


def render(
    name: str, scripts: Sequence[str], values: Mapping[str, object], *, connects: bool = False
) -> Page:
    """Fill the template `name`. With `connects`, the page may ask its own server for data."""
    style = _asset("base.css") + _asset(f"{name}.css")
    script = '"use strict";\n' + "\n".join(_asset(f"{script}.js") for script in scripts)
    policy = (
        f"default-src 'none'; style-src {_hash(style)}; script-src {_hash(script)}; "
        "img-src data:; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    if connects:
        policy += "; connect-src 'self'"
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(printable=printable, figure=_figure, data=_data, packed=_packed)
    html = templates.get_template(f"{name}.html").render(
        style=Markup(style), script=Markup(script), policy=policy, **values
    )
    return Page(html, policy)


def _asset(name: str) -> str:
    return files("rsu.views").joinpath("assets", name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _figure(value: float | None, digits: int = 2) -> str:
    if value is None:
        return "–"
    digits = 0 if isinstance(value, int) or abs(value) >= 1000 else digits
    return f"{value:,.{digits}f}".replace("-", "−")


def _data(value: object) -> Markup:
    """JSON for a script element, which only a `<` can end."""
    return Markup(msgspec.json.encode(value).decode().replace("<", "\\u003c"))


def _packed(value: object) -> str:
    """JSON, gzipped and in base64."""
    return base64.b64encode(gzip.compress(msgspec.json.encode(value), 6, mtime=0)).decode()
