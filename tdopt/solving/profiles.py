"""Reading solver profiles, shipped or the user's own."""

import os
from collections.abc import Collection, Mapping
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import Any

from tdopt.checks import named, one_of
from tdopt.errors import InputError, suggestion, within
from tdopt.files.yaml_file import read_yaml
from tdopt.methods.table import method_named
from tdopt.search.settings import Settings
from tdopt.shipped import shipped_folder
from tdopt.solvers.capabilities import DEGREES, ROLES, Capabilities, Needs
from tdopt.solvers.profile import Choice, Profile
from tdopt.symbolic.translate import FUNCTIONS

_LONGEST_CHAIN = 20  # profiles that extend each other; more than anyone writes by hand


def profile_names() -> list[str]:
    """The names of the shipped profiles."""
    return sorted(path.stem for path in shipped_folder("solver_configs").glob("*.yaml"))


def load_profile(name_or_path: str | os.PathLike[str]) -> Profile:
    """The shipped profile of that name, or else the profile in that file."""
    return _load(name_or_path, Path(), ())


def _load(source: str | os.PathLike[str], folder: Path, heirs: tuple[Path, ...]) -> Profile:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a profile is given by its name or its file, not {source!r}.")
    if source in profile_names():
        return _shipped(source)
    path = folder / os.path.expanduser(source)
    if not os.path.exists(path):
        hint = suggestion(path.stem, profile_names())
        raise InputError(f"'{source}' is neither a shipped profile nor a file. {hint}")
    if path.resolve() in heirs:
        circle = " -> ".join(each.name for each in (*heirs[heirs.index(path.resolve()) :], path))
        raise InputError(f"profiles extend each other in a circle: {circle}.")
    if len(heirs) >= _LONGEST_CHAIN:
        raise InputError(f"more than {_LONGEST_CHAIN} profiles extend each other.")
    return _read(path, heirs)


@cache
def _shipped(name: str) -> Profile:
    return _read(shipped_folder("solver_configs") / f"{name}.yaml", (), is_root=name == "default")


def _read(path: Path, heirs: tuple[Path, ...], is_root: bool = False) -> Profile:
    file = read_yaml(path)
    with file.placing():
        for role in named(file.data, "a profile").keys() & set(ROLES):
            raise InputError(f"the role '{role}' belongs under 'roles'.", (role,))
        entries = _entries(file.data, ("format", "extends", "roles", "settings"), "a profile")
        if entries.get("format", 1) != 1:
            raise InputError(f"this tdopt reads format 1, not {entries['format']!r}.", ("format",))
        with within("extends"):
            parent = entries.get("extends", "default")
            base = Profile("", {}) if is_root else _load(parent, path.parent, (*heirs, path.resolve()))
        with within("roles"):
            roles = _entries(entries.get("roles", {}), ROLES, "roles", noun="role")
            for role, choices in roles.items():
                with within(role):
                    roles[role] = _choices(role, choices, path.parent)
        with within("settings"):
            settings = _settings(dict(base.settings), named(entries.get("settings", {}), "settings"))
    return Profile(path.stem, {**base.roles, **roles}, settings, (os.path.abspath(path), *base.files))


def _entries(data: Any, known: Collection[str], what: str, noun: str = "key") -> dict[str, Any]:
    entries = named(data, what)
    for key in entries:
        with within(key):
            one_of(key, known, noun)
    return entries


def _settings(inherited: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Both together, with the values they have once ``own`` has updated ``inherited``."""
    merged = Settings().updated(**inherited).updated(**own)
    method_named(merged.method)
    return {name: getattr(merged, name) for name in inherited | own}


def _choices(role: str, data: Any, folder: Path) -> tuple[Choice, ...]:
    if data is None or data == []:
        raise InputError(f"the role '{role}' needs at least one solver.")
    if not isinstance(data, list):
        return (_choice(role, data, folder),)
    choices = []
    for index, entry in enumerate(data):
        with within(index):
            choices.append(_choice(role, entry, folder))
    return tuple(choices)


def _choice(role: str, data: Any, folder: Path) -> Choice:
    keys = [field.name for field in fields(Choice)]
    entries = _entries(data if isinstance(data, dict) else {"solver": data}, keys, "a solver")
    if "solver" not in entries:
        raise InputError("this entry needs 'solver', the solver's name.")
    if "capabilities" in entries:
        with within("capabilities"):
            entries["capabilities"] = _capabilities(entries["capabilities"])
    executable = entries.get("executable")
    if isinstance(executable, str) and os.path.dirname(executable):
        entries["executable"] = os.path.abspath(folder / os.path.expanduser(executable))
    choice = Choice(**entries)
    if role not in choice.backend.capabilities.served_roles:
        raise InputError(f"{choice.backend.refusal(role, Needs())}, so it cannot serve '{role}'.")
    return choice


def _capabilities(data: Any) -> Capabilities:
    entries = _entries(data, ("degree", "global", "integer", "equations", "functions"), "capabilities")
    for name, entry in entries.items():
        with within(name):
            if name == "degree":
                one_of(entry, DEGREES, "degree")
            elif name == "functions":
                if not isinstance(entry, list):
                    raise InputError(f"functions must be a list, such as [exp, log], not {entry!r}.")
                entries[name] = frozenset(
                    one_of(each, (*FUNCTIONS, "power", "if"), "function") for each in entry
                )
            elif not isinstance(entry, bool):
                raise InputError(f"{name} must be true or false, not {entry!r}.")
    is_convex = entries.get("degree", "nonlinear") != "nonlinear"
    return Capabilities(is_global=entries.pop("global", is_convex), **entries)


ProfileLike = str | os.PathLike[str] | Profile


def configured(
    profile: ProfileLike, solvers: Mapping[str, str] | None = None, /, **settings: Any
) -> tuple[Profile, Settings]:
    """The profile with ``solvers`` in it, and its settings under those given that are not None."""
    chosen = profile if isinstance(profile, Profile) else load_profile(profile)
    if solvers is not None:
        chosen = chosen.with_solvers(solvers)
    given = {name: value for name, value in settings.items() if value is not None}
    merged = Settings().updated(**chosen.settings).updated(**given)
    method_named(merged.method)
    return chosen, merged
