"""Filling in the templates: the settings file, the units, the nginx files and the alert rules."""

import re
from collections.abc import Mapping

from jinja2 import Environment, PackageLoader, StrictUndefined

from filestore.inputs.envfiles import setting_line
from filestore.setup.installation import Installation

SETTINGS_FILE = "filestore.env"
_SUFFIX = ".j2"


def render_site_files(site: Installation) -> dict[str, str]:
    """Return the text of each file but the settings file, by its name."""
    templates = _templates()
    names = (name.removesuffix(_SUFFIX) for name in templates.list_templates([_SUFFIX[1:]]))
    return {
        name: templates.get_template(name + _SUFFIX).render(site=site)
        for name in names
        if name != SETTINGS_FILE
    }


def render_settings(values: Mapping[str, str]) -> str:
    """Return a settings file with these values. Each usual setting that has none is a comment."""
    unwritten = dict(values)

    def setting(name: str, example: str = "") -> str:
        if name in unwritten:
            return setting_line(name, unwritten.pop(name))
        return f"#{setting_line(name, example)}"

    text = _templates().get_template(SETTINGS_FILE + _SUFFIX).render(setting=setting)
    further = "".join(f"{setting_line(*each)}\n" for each in sorted(unwritten.items()))
    return f"{text}\n{further}" if further else text


def _templates() -> Environment:
    templates = Environment(
        loader=PackageLoader("filestore.setup"),
        undefined=StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    templates.filters["word"] = _as_one_word
    return templates


def _as_one_word(text: str) -> str:
    """Quote a path where systemd or nginx would split it."""
    return text if re.fullmatch(r"[\w/.=$@+-]+", text, re.ASCII) else f'"{text}"'
