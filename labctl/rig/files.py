"""Finding a rig file and the files that it uses, and merging them into one set of tables."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError, suggest
from labctl.base.examples import EXAMPLES
from labctl.base.settings import Place, TomlTable, parse_toml, read_text
from labctl.base.waivers import waive
from labctl.control.recipes.catalogue import UNREADABLE
from labctl.rig.schema import RigFile

_RECIPES = "recipes"
_RECIPE_FILE = re.compile(rf"{_RECIPES}/[a-z0-9][a-z0-9_-]{{0,47}}\.toml")
_MOST_RECIPES = 100


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def find_rig(name_or_path: str | Path) -> Path:
    path = Path(name_or_path)
    if path.is_file():
        return path
    if str(name_or_path) in example_names():
        return EXAMPLES / f"{name_or_path}.toml"
    if (path / "rig.toml").is_file():
        return path / "rig.toml"
    raise InputError(f"{name_or_path}: no such rig file or example. {suggest(path.stem, example_names())}")


def _parse_whole(table: TomlTable) -> RigFile:
    return table.parse(RigFile)


def read_files(path: Path) -> dict[str, str]:
    """The text of the rig file, first, of its includes and of the recipes, by their names in its folder."""
    return read_rig_texts(path) | _read_recipes(EXAMPLES / _RECIPES) | _read_recipes(path.parent / _RECIPES)


def read_rig_texts(path: Path, parse_file: Callable[[TomlTable], RigFile] = _parse_whole) -> dict[str, str]:
    files = {path.name: read_text(path)}
    for name in parse_file(parse_toml(files[path.name], str(path))).include:
        with Place(str(path), ("include",)).blamed():
            files[name] = read_text(path.parent / name)
    return files


def _read_recipes(folder: Path) -> dict[str, str]:
    # Editors and file managers leave hidden copies and locks behind.
    paths = [path for path in folder.glob("*.[tT][oO][mM][lL]") if not path.name.startswith((".", "~"))]
    texts: dict[str, str] = {}
    for number, path in enumerate(sorted(paths)):
        name = _printable(f"{_RECIPES}/{path.name.lower()}")
        try:
            if number >= _MOST_RECIPES:
                raise InputError(
                    f"{folder}: holds more than {_MOST_RECIPES} recipes. Move the old ones elsewhere."
                )
            if name in texts or not _RECIPE_FILE.fullmatch(name):
                raise InputError(
                    f"{path}: a recipe needs a name of its own, of letters, digits, - and _. Rename the file."
                )
            texts[name] = read_text(path)
        except InputError as error:
            reason = _printable(str(error))
            waive(InputError(reason), f"the recipe {_recipe_name(name)} is disabled")
            # Not left out, or a shipped recipe of that name would run in its place.
            texts[name] = UNREADABLE + reason
    return texts


def _printable(text: str) -> str:
    """The name of a file need not be valid text."""
    return text.encode("utf-8", "replace").decode()


def _recipe_name(file: str) -> str:
    return file.removeprefix(f"{_RECIPES}/").removesuffix(".toml")


def recipe_texts(files: Mapping[str, str]) -> dict[str, str]:
    return {
        _recipe_name(name): text
        for name, text in files.items()
        if _RECIPE_FILE.fullmatch(name) or text.startswith(UNREADABLE)
    }


@dataclass(frozen=True)
class Merged:
    settings: RigFile
    devices: Mapping[str, TomlTable]
    apparatus: Mapping[str, TomlTable]
    document: Mapping[str, Any]
    """The same rig as one TOML document with no includes."""


def merge(
    files: Mapping[str, str], folder: Path, parse_file: Callable[[TomlTable], RigFile] = _parse_whole
) -> Merged:
    """Merge in the devices and apparatus of included files, and ignore their other settings."""

    def parse(name: str) -> tuple[TomlTable, RigFile]:
        if name not in files:
            raise InputError(f"{folder / name}: is included, but is not among the rig's files.")
        table = parse_toml(files[name], str(folder / name))
        return table, parse_file(table)

    main, settings = parse(next(iter(files)))
    found: dict[str, dict[str, TomlTable]] = {"devices": {}, "apparatus": {}}
    for table, parsed in (*map(parse, settings.include), (main, settings)):
        if parsed.include and table is not main:
            raise (table.place / "include").error(
                "an included file cannot include others. List them all in one."
            )
        for key, tables in found.items():
            for name, data in getattr(parsed, key).items():
                if name in tables:
                    raise (table.place / key / name).error(
                        f"is also in {tables[name].place.file}. Rename one."
                    )
                tables[name] = TomlTable(data, table.place / key / name)
    if not found["apparatus"]:
        raise main.place.error("describes no apparatus. Add an [apparatus.NAME] table, as in `labctl init`.")
    document = {key: value for key, value in main.data.items() if key != "include"}
    document |= {key: {name: table.data for name, table in tables.items()} for key, tables in found.items()}
    return Merged(settings, found["devices"], _resolve_like(found["apparatus"]), document)


def _resolve_like(tables: Mapping[str, TomlTable]) -> dict[str, TomlTable]:
    done: dict[str, TomlTable] = {}
    for name, table in tables.items():
        like = table.data.get("like")
        if like is not None and (not isinstance(like, str) or like not in done):
            raise (table.place / "like").error(
                f"no apparatus '{like}' stands above. {suggest(str(like), done)}"
            )
        base = {key: value for key, value in done[like].data.items() if key != "title"} if like else {}
        done[name] = TomlTable(_overlaid(base, table.data), table.place)
    return done


def _overlaid(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, change in changes.items():
        # The keys of a scale are its points, so two scales cannot be mixed.
        is_table = isinstance(change, dict) and isinstance(base.get(key), dict) and key != "scale"
        merged[key] = _overlaid(base[key], change) if is_table else change
    return merged
