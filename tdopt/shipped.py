"""Where the example problems and solver profiles live, in a wheel or in a checkout."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """The folder ``models`` or ``solver_configs``."""
    package = Path(__file__).parent
    in_wheel = package / "data" / name
    return in_wheel if in_wheel.is_dir() else package.parent / name
