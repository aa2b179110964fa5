"""``tdopt solvers``."""

from tdopt.cli.common import Json, show, show_json


def solvers(as_json: Json = False) -> None:
    """Show which solvers work here, and how to get the rest."""
    from tdopt.cli.progress import live_line
    from tdopt.report.document import paragraph, table
    from tdopt.roles.survey import survey
    from tdopt.solving.profiles import profile_names

    with live_line("trying each solver"):
        states = survey()
    if as_json:
        show_json({"format": 1, "solvers": [state.to_dict() for state in states]})
        return
    rows = [[each.name, each.state, each.version or "", " ".join(each.roles)] for each in states]
    show(table(["solver", "state", "version", "roles"], rows, left=range(4)) + "\n")
    for each in states:
        if each.advice:
            show(paragraph(f"{each.name}: {each.advice}", "  "))
    show(f"\nProfiles: {', '.join(profile_names())}")
