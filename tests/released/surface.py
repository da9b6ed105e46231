"""What a release offers to programs. `python -m tests.released.surface` prints today's."""

import dataclasses
import inspect
import json
import tempfile
from importlib import import_module

import click

_MODULES = {"filestore": None, "filestore.web": None, "filestore.django": ["FilestoreStorage"]}


def _parameters(function):
    return [
        [
            each.name,
            each.kind.name,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(function).parameters.values()
    ]


def _class(name, kind):
    found = {}
    if issubclass(kind, Exception):
        found[f"{name} is"] = [base.__name__ for base in kind.__mro__]
        found[f"{name} gives"] = [f"code {kind.code}", f"exit {kind.exit_code}"]
    if dataclasses.is_dataclass(kind):
        found[f"{name} has"] = [field.name for field in dataclasses.fields(kind)]
    for member, value in vars(kind).items():
        if not member.startswith("_") and not dataclasses.is_dataclass(kind):
            found.setdefault(f"{name} has", []).append(member)
        if inspect.isfunction(value) and (member == "__init__" or not member.startswith("_")):
            found[f"{name}.{member}()"] = _parameters(value)
    return found


def python_names():
    found = {}
    for module_name, names in _MODULES.items():
        module = import_module(module_name)
        for name in names or module.__all__:
            value, full = getattr(module, name), f"{module_name}.{name}"
            is_class = inspect.isclass(value)
            found |= _class(full, value) if is_class else {f"{full}()": _parameters(value)}
    with tempfile.TemporaryDirectory() as folder:
        store = import_module("filestore").Store(folder)
        with store.change("an-id") as change, store.batch() as batch:
            found |= _class("Store.change", type(change)) | _class("Store.batch", type(batch))
    # Only the store makes these two.
    return {key: value for key, value in found.items() if not key.endswith(_NOT_CONSTRUCTED)}


_NOT_CONSTRUCTED = ("change.__init__()", "batch.__init__()", "Adapter.__init__()")


def _words(command):
    words = []
    for each in command.params:
        if isinstance(each, click.Option):
            takes = "" if each.is_flag else " VALUE"
            words += [flag + takes for flag in (*each.opts, *each.secondary_opts)]
            words += [f"{each.opts[-1]} {choice}" for choice in getattr(each.type, "choices", ())]
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    words += [f"argument {place}" for place, _ in enumerate(arguments, 1)]
    needed = sum(each.required for each in command.params)
    return words + [f"needs at most {count}" for count in range(needed, 4)]


def commands():
    found = {}
    for package in ("filestore", "migrate"):
        group = import_module(f"{package}.cli").cli
        context = click.Context(group)
        found[group.name] = _words(group)
        for name in group.list_commands(context):
            found[f"{group.name} {name}"] = _words(group.get_command(context, name))
    return found


def routes():
    app = import_module("filestore.web").create_app({"REPOSITORY_FILESTORE": "/nowhere"})
    found = {}
    for rule in app.url_map.iter_rules():
        found.setdefault(f"route {rule.rule}", []).extend(sorted(rule.methods))
    return found


def surface():
    return python_names() | commands() | routes()


if __name__ == "__main__":
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
