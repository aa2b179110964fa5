"""The guard that keeps a spreadsheet from running a user's text as a formula."""

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_text(text: str) -> str:
    """``text`` for a CSV cell: behind an apostrophe if it starts as a formula does."""
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def unguarded(cell: str) -> str:
    """A cell without the apostrophe that ``as_text`` may have given it, and without spaces about it."""
    cell = cell.strip()
    return (
        cell[1:].lstrip() if cell.startswith("'") and cell[1:].lstrip().startswith(_FORMULA_STARTS) else cell
    )
