"""The input files of an external program, filled in for each run."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path, PurePosixPath, PureWindowsPath

from botorch_qrbdo._checks import naming

Template = str | os.PathLike[str] | Callable[[dict[str, float]], str]

_BRACES = re.compile(r"\{\{([^{}\r\n]+)\}\}")


class Templates:
    """Templates by file name, checked against the inputs' names and the `reserved` file names."""

    def __init__(self, templates: Mapping[str, Template], names: tuple[str, ...], reserved: Collection[str]) -> None:
        if not isinstance(templates, Mapping):
            raise TypeError(f"templates must be a dict by file name, got {type(templates).__name__}")
        self._names = names
        self._files: dict[PurePosixPath, str | Callable[[dict[str, float]], str]] = {}
        used: set[str] = set()
        for name, template in templates.items():
            with naming(f"template {name!r}"):
                file = _inside(name, [*map(PurePosixPath, reserved), *self._files])
                if callable(template):
                    self._files[file] = template
                    used.update(names)  # There is no telling which it reads.
                else:
                    self._files[file] = text = _text(template)
                    used.update(field[0] for match in _BRACES.finditer(text) if (field := self._field(match)))
        if unused := [name for name in names if name not in used]:
            raise ValueError(
                f"no template uses the inputs {unused}: add placeholders such as {{{{{unused[0]}}}}}. "
                "A str is the template's own text; to read it from a file, pass a pathlib.Path"
            )

    def write(self, folder: Path, inputs: dict[str, float]) -> None:
        """Write each file into `folder`."""

        def fill(match: re.Match[str]) -> str:
            field = self._field(match)
            return format(inputs[field[0]], field[1]) if field else match[0]

        for file, template in self._files.items():
            text = template(dict(inputs)) if callable(template) else _BRACES.sub(fill, template)
            if not isinstance(text, str):
                raise TypeError(f"template {str(file)!r} must return a str, got {type(text).__name__}")
            (folder / file).parent.mkdir(parents=True, exist_ok=True)
            (folder / file).write_bytes(text.encode("utf-8", "surrogateescape"))

    def _field(self, match: re.Match[str]) -> tuple[str, str] | None:
        """A placeholder's input and format, or `None` for other text in braces, such as `{{1, 2}}`."""
        content = match[1].strip()
        if content in self._names:
            return content, ""
        name, _, spec = content.rpartition(":")
        if name.strip() in self._names:
            with naming(f"the format of {match[0]} does not suit a float"):
                format(1.0, spec)
            return name.strip(), spec
        if content[:1].isidentifier():
            raise ValueError(f"unknown placeholder {match[0]}; the inputs are {list(self._names)}")
        return None


def _text(template: str | os.PathLike[str]) -> str:
    if isinstance(template, str):
        return template
    if not isinstance(template, os.PathLike):
        raise TypeError(f"expected text, a Path or a function of the inputs, got {type(template).__name__}")
    # Line ends, and comments in a legacy code page, reach the solver byte for byte.
    return Path(template).read_bytes().decode("utf-8", "surrogateescape")


def _inside(name: str, taken: list[PurePosixPath]) -> PurePosixPath:
    """`name` as a free path within the run's folder, on any operating system."""
    path = PureWindowsPath(name)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError("the name must be that of a file inside the run's folder")
    for other in taken:
        if path.is_relative_to(other) or PureWindowsPath(other).is_relative_to(path):
            raise ValueError(f"the name clashes with the run's file {str(other)!r}")
    return PurePosixPath(*path.parts)
