"""MkDocs hooks for the pages that are not in this folder: the README, changelog and reference."""

import importlib
import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from sklearn.base import BaseEstimator

import sgdkit
from sgdkit.core.part import Part

ROOT = Path(__file__).parent.parent
PUBLIC = [name for name in sgdkit.__all__ if inspect.ismodule(getattr(sgdkit, name))]
MODULES = ["sgdkit", *(f"sgdkit.{name}" for name in sorted([*PUBLIC, "estimators"]))]
BUILT_BY_USERS = (
    Part,
    sgdkit.Constants,
    sgdkit.Halving,
    sgdkit.Patience,
    sgdkit.Search,
    BaseEstimator,
)


class Docstrings(griffe.Extension):
    """Shows a docstring's `>>>` paragraphs as code, and the arguments of each class."""

    def on_class_members(self, *, cls, **_):
        # Dataclasses are made at run time here, which a reading of the source cannot see.
        kind = getattr(importlib.import_module(cls.module.path), cls.name, None)
        if cls.docstring and "__init__" not in cls.members and issubclass(kind, BUILT_BY_USERS):
            arguments = inspect.signature(kind).parameters.values()
            shown = [a.replace(annotation=a.empty) for a in arguments if a.name[0] != "_"]
            call = f"{cls.name}{inspect.Signature(shown)}"
            cls.docstring.value = f"```python\n{call}\n```\n\n{cls.docstring.value}"

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            paragraph = r"^>>>.*?(?=\n\n|\Z)"
            text = obj.docstring.value
            obj.docstring.value = re.sub(
                paragraph, r"```pycon\n\g<0>\n```", text, flags=re.S | re.M
            )


def reference(name):
    module = importlib.import_module(name)
    members = (getattr(module, member) for member in sorted(module.__all__, key=str.lower))
    entries = [f"::: {m.__module__}.{m.__name__}" for m in members if not inspect.ismodule(m)]
    return "\n\n".join([f"# {name}", inspect.getdoc(module), *entries])


def on_config(config):
    config.nav.append({"Reference": [f"reference/{name}.md" for name in MODULES]})


def on_files(files, config):
    pages = {f"reference/{name}.md": reference(name) for name in MODULES}
    for page, source in ("index.md", "README.md"), ("changelog.md", "CHANGELOG.md"):
        text = (ROOT / source).read_text()
        pages[page] = text.replace("](docs/", "](").replace("](CHANGELOG", "](changelog")
    for page, text in pages.items():
        files.append(File.generated(config, page, content=text))
