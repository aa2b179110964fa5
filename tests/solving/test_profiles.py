import pytest

from tdopt.errors import InputError
from tdopt.solvers.capabilities import ROLES
from tdopt.solvers.profile import Choice
from tdopt.solving.profiles import load_profile, profile_names


def written(folder, text, name="mine.yaml", encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return folder / name


def test_the_shipped_profiles_fill_every_role():
    assert {"default", "open-source", "global", "commercial", "paper"} <= set(profile_names())
    assert all(set(load_profile(name).roles) == set(ROLES) for name in profile_names())


def test_the_paper_profile_has_its_solvers_and_absolute_tolerance():
    paper = load_profile("paper")
    assert [paper.roles[role][-1].solver for role in ("weights", "fit", "point")] == [
        "mosek",
        "knitro",
        "baron",
    ]
    assert paper.settings["absolute_tolerance"] == 1e-5


def test_a_profile_extends_a_file_beside_it(tmp_path):
    base = written(tmp_path, "roles: {weights: glpk, fit: scipy}\nsettings: {starts: 3}", "base.yaml")
    path = written(tmp_path, "extends: base.yaml\nroles:\n  fit: [{solver: ipopt, time_limit: 2}, scip]")
    profile = load_profile(path)
    assert profile.roles["weights"] == (Choice("glpk"),)
    assert profile.roles["fit"] == (Choice("ipopt", time_limit=2), Choice("scip"))
    assert profile.roles["point"] == load_profile("default").roles["point"]
    assert profile.settings == {"starts": 3}
    assert {str(path), str(base)} <= set(profile.files)


def test_a_relative_tolerance_displaces_an_inherited_absolute_one(tmp_path):
    profile = load_profile(written(tmp_path, "extends: paper\nsettings: {tolerance: 1e-4}"))
    assert profile.settings["tolerance"] == 1e-4 and profile.settings["absolute_tolerance"] is None


def test_an_executable_counts_from_the_profiles_folder(tmp_path):
    text = (
        "roles:\n  point: {solver: mine, interface: ampl, executable: bin/mine, capabilities: {global: true}}"
    )
    backend = load_profile(written(tmp_path, text)).roles["point"][0].backend
    assert backend.executable == str(tmp_path / "bin" / "mine") and backend.is_global


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_windows_files_read_the_same(tmp_path, encoding):
    path = written(tmp_path, "settings:\r\n  tolerance: 1e-3\r\n", encoding=encoding)
    assert load_profile(path).settings == {"tolerance": 1e-3}


def test_naming_a_solver_keeps_its_limits_and_drops_the_other_choices():
    assert load_profile("global").with_solvers({"fit": "scip"}).roles["fit"] == (
        Choice("scip", time_limit=10),
    )


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("format: 1\nrole: {}", 2, "Did you mean 'roles'"),
        ("format: 2", 1, "reads format 1"),
        ("format: 1\nweights: glpk", 2, "belongs under 'roles'"),
        ("roles:\n  fit: ipopt\n  wieghts: glpk", 3, "Did you mean 'weights'"),
        ("roles:\n  fit: ipopt\n  fit: scip", 3, "fit"),
        ("roles:\n  fit:\n    - scip\n    - ipop", 4, "Did you mean 'ipopt'"),
        ("roles:\n  fit:\n    solver: scip\n    timelimit: 3", 4, "Did you mean 'time_limit'"),
        ("roles:\n  fit:\n    solver: scip\n    gap: 2", 4, "below 1"),
        ("roles:\n  fit:\n    solver: scip\n    executable: scip", 4, "takes no executable"),
        ("roles:\n  fit:\n    solver: scip\n    options:\n      a: [1]", 5, "option 'a' must be"),
        ("roles:\n  fit: []", 2, "at least one solver"),
        ("roles:\n  proof: ipopt", 2, "a proof needs a global one"),
        ("roles:\n  fit: {solver: mine, interface: ampl}", 2, "needs 'capabilities'"),
        ("settings:\n  starts: 3\n  tolerence: 1e-3", 3, "Did you mean 'tolerance'"),
        ("settings:\n  method: vmd", 2, "Did you mean 'vdm'"),
        ("settings:\n  starts: 2.5", 2, "whole number"),
        ("format: 1\nextends: papr", 2, "Did you mean 'paper'"),
        ("format: 1\nextends: mine.yaml", 2, "in a circle"),
    ],
)
def test_a_slip_is_an_error_with_its_line(tmp_path, text, line, cause):
    with pytest.raises(InputError, match=rf"mine\.yaml:{line}: .*{cause}"):
        load_profile(written(tmp_path, text))


def test_a_global_search_named_alone_gets_a_time_limit():
    roles = load_profile("default").with_solvers({"point": "scip", "weights": "scip", "fit": "ipopt"}).roles
    assert [roles[role][0].time_limit for role in ("point", "weights", "fit")] == [10, None, None]
