"""The public surface of whichever rsu is importable, as plain data; and what a change breaks."""

import ast
import dataclasses
import enum
import importlib
import inspect
import re
import textwrap
import typing

import click
import msgspec

# None stands for the module's `__all__`. The others have none, and the manual shows these names.
MODULES = {
    "rsu": None,
    "rsu.billing": None,
    "rsu.cli": None,
    "rsu.conformance": None,
    "rsu.errors": ["InputError", "RunError"],
    "rsu.files": None,
    "rsu.game": None,
    "rsu.gateway": [],
    "rsu.layout": ["FOUR_WAY", "SINGLE", "Gap", "Layout", "Movement", "Zone"],
    "rsu.logs": None,
    "rsu.plots": [],
    "rsu.protocol": None,
    "rsu.scheduling": None,
    "rsu.service.endpoint": ["Endpoint"],
    "rsu.service.server": None,
    "rsu.settings": ["Settings"],
    "rsu.signals": None,
    "rsu.unit": None,
    "rsu.views.report": ["write_report"],
    "rsu.views.watch": ["playing", "watching"],
    "vehicle_agents": None,
    "vehicle_agents.strategies": None,
}
PROTOCOLS = {"__aenter__", "__call__", "__enter__", "__getitem__", "__iter__", "__len__"}
BOUNDS = {"minimum": 1, "exclusiveMinimum": 1, "maximum": -1, "exclusiveMaximum": -1}


def breaks(old, new, path=""):
    """A sentence for each thing in `old` that `new` has lost or changed. A map may gain keys.

    Under these keys other rules hold: `positional` may grow at its end, `required` may shrink,
    and a bound may widen. Any other list keeps its length.
    """
    key = path.rpartition(" > ")[2]
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{path} > {name} is new" for name in BOUNDS if name in new and name not in old]
        for name, value in old.items():
            if name in new:
                found += breaks(value, new[name], f"{path} > {name}")
            elif name not in BOUNDS:
                found.append(f"{path} > {name} is gone")
        return found
    if isinstance(old, list) and isinstance(new, list):
        if key == "required":
            return [f"{path} now holds {name}" for name in new if name not in old]
        if key == "positional":
            new = new[: len(old)]
        if len(old) == len(new):
            pairs = enumerate(zip(old, new, strict=True))
            return [fault for at, pair in pairs for fault in breaks(*pair, f"{path} > {at}")]
    elif (key in BOUNDS and BOUNDS[key] * (old - new) >= 0) or old == new:
        return []
    return [f"{path} was {old!r}, and is {new!r}"]


def surface(names=None):
    """Of these names by module, or of all that are public now."""
    from rsu import cli, protocol

    modules = {name: importlib.import_module(name) for name in names or MODULES}
    names = names or {m: modules[m].__all__ if n is None else n for m, n in MODULES.items()}
    topics = {
        "report": protocol.report_topic("<intersection>", "<vehicle>"),
        "allocation": protocol.allocation_topic("<intersection>", "<vehicle>"),
        "status": protocol.status_topic("<intersection>"),
        "layout": protocol.layout_topic("<intersection>"),
    }
    messages = [protocol.Report, protocol.Allocation, protocol.Status, modules["rsu"].Layout]
    (root,) = (value for value in vars(cli).values() if isinstance(value, click.Group))
    return {
        "python": python({modules[module]: listed for module, listed in names.items()}),
        "commands": command(root),
        "topics": topics,
        "messages": schemas(messages),
    }


def python(names):
    """Each name of each module. A thing with several names is described under the first."""
    described, first = {}, {}
    things = {
        (module, name): getattr(module, name)
        for module, listed in names.items()
        for name in sorted(listed)
        if hasattr(module, name)
    }
    named = [thing for thing in things.values() if inspect.isclass(thing)]
    for module in names:
        described[module.__name__] = {}
    for (module, name), thing in things.items():
        place = f"{module.__name__}.{name}"
        if callable(thing) and first.setdefault(id(thing), place) != place:
            entry = {"same as": first[id(thing)]}
        elif inspect.isclass(thing):
            entry = _class(thing, named) | _constructor(thing)
        elif inspect.isfunction(thing):
            entry = _function(thing, named)
        else:
            entry = {"value": _value(thing)}
        entry["in __all__"] = {name: True} if name in getattr(module, "__all__", ()) else {}
        described[module.__name__][name] = entry
    return described


def _ours(kind):
    return kind.__module__.partition(".")[0] in ("rsu", "vehicle_agents", "example")


def _value(value):
    if isinstance(value, msgspec.Struct):
        return _value(msgspec.structs.asdict(value))
    if dataclasses.is_dataclass(value):
        return {f.name: _value(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): _value(item) for key, item in value.items()}
    if typing.get_origin(value) is typing.Literal:
        return dict.fromkeys(typing.get_args(value), True)
    if hasattr(value, "_fields"):
        return {"unpacks to": list(value._fields)}
    if isinstance(value, tuple | list):
        return repr(value) if " at 0x" not in repr(value) else "<objects>"
    plain = value is None or isinstance(value, str | bytes | int | float)
    return repr(value) if plain else "<object>"


def _signature(function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    single = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    return {
        "positional": [p.name for p in single if p.kind != p.KEYWORD_ONLY],
        "required": [p.name for p in single if p.default is p.empty],
        "accepts": {
            p.name if p in single else p.kind.name: True
            for p in parameters
            if p.kind != p.POSITIONAL_ONLY
        },
        "defaults": {p.name: _value(p.default) for p in single if p.default is not p.empty},
    }


def _constructor(kind):
    inherited = issubclass(kind, BaseException) and not inspect.isfunction(kind.__init__)
    return {} if inherited or issubclass(kind, enum.Enum) else _signature(kind)


def _function(function, named):
    described = _signature(function) | {"awaited": inspect.iscoroutinefunction(function)}
    return described | _gives(inspect.signature(function).return_annotation, named)


def _gives(annotation, named):
    """Classes that have no public name, but that a caller is handed. They may be renamed."""

    def classes(hint):
        if inspect.isclass(hint) and _ours(hint) and hint not in named:
            yield hint
        for argument in typing.get_args(hint):
            yield from classes(argument)

    found = list(dict.fromkeys(classes(annotation)))
    described = {str(at): _class(kind, [*named, *found]) for at, kind in enumerate(found)}
    return {"gives": described} if found else {}


def _class(kind, named):
    members = {}
    for base in filter(_ours, reversed(kind.__mro__)):
        members |= {name: {"called": False} for name in _assigned(base)}
        for name, value in vars(base).items():
            if name.startswith("_") and name not in PROTOCOLS:
                continue
            if inspect.isfunction(value) or isinstance(value, classmethod | staticmethod):
                members[name] = {"called": True} | _function(getattr(kind, name), named)
            elif isinstance(value, enum.Enum):
                members[name] = {"called": False, "value": _value(value.value)}
            else:
                members[name] = {"called": False}
        for name, hint in inspect.get_annotations(base).items():
            members[name] = {"called": False} | _gives(hint, named)
    public = {n: m for n, m in sorted(members.items()) if n in PROTOCOLS or n[0] != "_"}
    bases = [b for b in kind.__mro__[1:-1] if b in named or b.__module__ == "builtins"]
    described = {"members": public, "is a": {base.__name__: True for base in bases}}
    return described | ({"unpacks to": list(kind._fields)} if issubclass(kind, tuple) else {})


def _assigned(kind):
    """The attributes that its methods set on `self`."""
    for method in map(inspect.unwrap, filter(inspect.isfunction, vars(kind).values())):
        if method.__code__.co_filename.endswith(".py"):
            for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))):
                stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if stored and ast.unparse(node.value) == "self":
                    yield node.attr


def command(root):
    context = click.Context(root, **root.context_settings)
    flags, arguments, required = {}, [], []
    for parameter in root.params:
        info = parameter.to_info_dict()
        kind = info["type"]
        entry = {
            "type": kind["name"].removesuffix(" range"),
            "default": _value(info["default"]),
            "values": 0 if info.get("is_flag") else info["nargs"],
            "repeats": {"yes": True} if info["multiple"] else {},
            "choices": dict.fromkeys(kind.get("choices", ()), True),
            "variable": {info["envvar"]: True} if info["envvar"] else {},
            "minimum": kind.get("min"),
            "maximum": kind.get("max"),
        }
        # Many flags leave their default to the code behind them, and state it in their help.
        if stated := re.search(r"\[default: (\S+)\]", info.get("help") or ""):
            entry["default"] = stated[1]
        entry = {key: value for key, value in entry.items() if value not in (None, {})}
        if isinstance(parameter, click.Argument):
            names = [f"argument {len(arguments) + 1}"]
            arguments.append(entry)
        else:
            names = [*parameter.opts, *parameter.secondary_opts]
            flags |= dict.fromkeys(names, entry)
        required += names if parameter.required else []
    flags |= {name: {} for name in context.help_option_names}
    names = root.list_commands(context) if isinstance(root, click.Group) else []
    commands = {name: command(root.get_command(context, name)) for name in names}
    return {"flags": flags, "positional": arguments, "required": required, "commands": commands}


def schemas(types):
    def plain(schema):
        if isinstance(schema, list):
            return [plain(item) for item in schema]
        if not isinstance(schema, dict):
            return schema
        kept = {key: plain(v) for key, v in schema.items() if key not in ("title", "description")}
        if "properties" in kept:
            kept.setdefault("required", [])
        return kept | ({"enum": dict.fromkeys(kept["enum"], True)} if "enum" in kept else {})

    return plain(msgspec.json.decode(msgspec.json.encode(msgspec.json.schema_components(types)[1])))
