"""Which column of a table of measurements holds what."""

import re
from collections.abc import Iterator

from tdopt.errors import InputError, listing, suggestion
from tdopt.files.tables.data.inventory import Inventory
from tdopt.files.tables.data.replicates import is_bare_number, replicate_columns, unit_of
from tdopt.files.tables.data.source import DataFile
from tdopt.files.tables.grid import Grid, text_of
from tdopt.files.tables.headers import check_absence, count_matches, find_headers, loose, split_unit, unit_in
from tdopt.files.tables.units import is_unit
from tdopt.problem.families import FAMILIES
from tdopt.problem.problem import Problem

#: The headers that announce each role of a column, the surest first. They are matched without case and
#: spaces.
ROLES = {
    "run": (
        r"run(order)*",
        r"run[\W_]*(id|no\.?|nr\.?|number)",
        r"(subject|batch|animal|patient)?[\W_]*(id)?",
    ),
    "value": (r"dv", r"values?|results?|measure(ment|d)s?|obs(erv(ed|ations?))?|readings?|y|response"),
    "response": (r"dvid|ytype|obsid|response|endpoint|analyte|variable|observable_?(id)?",),
    "total": (r"(n|no\.?)?[\W_]*(totals?|trials|tested|exposed|treated)|out_?of|group_?size", r"n|size"),
    "failures": (r"failures",),
    "cens": (r"(is_?)?(cens(or(ed|ing))?|bl?l?oq|blq|bql|blod|bdl)(_?flag)?",),
    "limit": (r"l?loq|lod",),
    "unit": (r"units?",),
    "missing": (r"mdv",),
    "event": (r"evid",),
}


class Layout(Inventory):
    """The columns of the ``factors``, of the ``responses`` with their replicates, and of each of ``roles``.

    In long format, all responses share the column "value", and the column "response" says which one a row
    holds. ``flags`` are the columns that mark a response's values as censored.
    """

    def __init__(self, grid: Grid, problem: Problem, file: DataFile) -> None:
        super().__init__(grid, file.ignore)
        self.problem = problem
        self.remarks: list[str] = []
        self.roles: dict[str, int] = {}
        self.flags: dict[str, int] = {}
        self._chosen_columns = chosen = self._chosen(file)
        self.factors = self._factors(chosen)
        self.responses = self._side_by_side(chosen)
        if len(self.responses) < len(problem.responses):
            self.responses = self._long()
        self._find_roles()

    @property
    def is_long(self) -> bool:
        return "response" in self.roles

    @property
    def value_columns(self) -> list[int]:
        return sorted({index for columns in self.responses.values() for index in columns})

    @property
    def numeric(self) -> list[int]:
        """The columns of the factors and responses that hold numbers, and not named levels."""
        named = self.problem.space.level_names
        return [*(index for name, index in self.factors.items() if name not in named), *self.value_columns]

    def units(self) -> Iterator[tuple[str, str]]:
        """Each factor and response, with the unit in each of its headers."""
        for name, index in self.factors.items():
            yield name, unit_in(self.grid.headers[index], name)
        for name, columns in self.responses.items():
            units = [unit_of(self.grid.title(index), name) for index in columns]
            if len(set(units) - {""}) > 1 and not any(map(is_unit, units)):
                if name not in self._chosen_columns:
                    raise InputError(
                        f"{listing(map(self.grid.title, columns))} could all be '{name}'. Name the one "
                        f"that is, or several if they are replicates, with --column {name}=HEADER,HEADER."
                    )
                units = []  # The brackets tell the replicates apart.
            yield from ((name, unit) for unit in units)

    def _chosen(self, file: DataFile) -> dict[str, list[int]]:
        """The columns that the user has given to factors and responses. Those given to roles are noted."""
        names, responses = self.problem.space.per_sample.names, self.problem.responses
        flags = {f"cens:{name}": name for name in responses}
        chosen, known = {}, [*names, *responses, *ROLES, *flags]
        for name, headers in file.columns.items():
            if name not in known:
                raise InputError(f"--column cannot give a column to '{name}'. {suggestion(name, known)}")
            columns = list(dict.fromkeys(i for header in headers for i in self._named(header, "--column")))
            if len(columns) != 1 and (name not in responses or not columns):
                raise InputError(
                    f"--column gives '{name}' {len(columns)} columns. Give it one, by its number."
                )
            for index in (index for index in columns if index not in self._free):
                raise InputError(f"the options name the column '{self.grid.title(index)}' twice.")
            self._take(columns)
            if name in names or name in responses:
                chosen[name] = columns
            elif name in flags:
                self.flags[flags[name]] = columns[0]
            else:
                self.roles[name] = columns[0]
        return chosen

    def _factors(self, chosen: dict[str, list[int]]) -> dict[str, int]:
        names, responses = self.problem.space.per_sample.names, self.problem.responses
        # A response's own header is not for a factor that differs from it only in case.
        headers = [self._free.get(i, "") for i in range(len(self.grid.headers))]
        headers = ["" if split_unit(h, bare=False)[0] in responses and h not in names else h for h in headers]
        # Blocks side by side may each repeat a factor's column.
        for index in (
            i for i, header in enumerate(headers) if header in headers[:i] and count_matches([header], names)
        ):
            if self.grid.column(index) == self.grid.column(headers.index(headers[index])):
                headers[index] = ""
                self._take([index])
        wanted = [name for name in names if name not in chosen]
        found = find_headers(headers, wanted, advice="Choose one by its number, with --column NAME=NUMBER.")
        self._take(list(found.values()))
        for name in (name for name in wanted if name not in found):
            self._refuse_absence(name)
        return {name: chosen[name][0] if name in chosen else found[name] for name in names}

    def _refuse_absence(self, name: str, advice: str = "") -> None:
        try:
            check_absence(
                name, True, [h.strip() for h in self._free.values() if h.strip()], self.grid.headers
            )
        except InputError as error:
            if self.grid.place:
                error.message += f" Name its column with --column {name}=HEADER.{advice}"
            raise

    def _side_by_side(self, chosen: dict[str, list[int]]) -> dict[str, list[int]]:
        """The columns of each response that has some of its own."""
        responses, found = self.problem.responses, {}
        for name in () if self.is_long else responses:
            others = set(responses) - {name}
            free = {
                i: h
                for i, h in self._free.items()
                if h.strip() not in others and split_unit(h)[0] not in others
            }
            columns = chosen.get(name) or replicate_columns(name, free, len(responses) == 1)
            titles = [self.grid.title(index) for index in columns]
            if name not in chosen and name in titles and any(map(is_bare_number, set(titles) - {name})):
                self.remarks.append(f"{listing(titles)} are read as replicates. If one is not, use --ignore.")
            if columns:
                found[name] = columns
                self._take(columns)
        # Saved as CSV, a header that was merged over the replicates leaves empty ones behind it.
        behind = {
            name: self._unheaded_after(columns[-1]) for name, columns in found.items() if name not in chosen
        }
        if len(behind) > 1 and len(set(map(len, behind.values()))) == 1:
            for name, columns in behind.items():
                found[name] += columns
                self._take(columns)
            if titles := [self.grid.title(index) for columns in behind.values() for index in columns]:
                self.remarks.append(
                    f"{', '.join(titles)} have no header, and are read as replicates of the response "
                    "before them. If they are none, say --ignore NUMBER."
                )
        return found

    def _unheaded_after(self, index: int) -> list[int]:
        following = []
        while not self._free.get(index := index + 1, "taken").strip() and self._is_numeric(index):
            following.append(index)
        return following

    def _long(self) -> dict[str, list[int]]:
        """All responses in one column of values, beside one that names them."""
        names = set(map(loose, self.problem.responses))

        def mentions(index: int) -> int:
            return len(names & {loose(split_unit(text_of(cell))[0]) for cell in set(self._cells(index))})

        if not self.is_long:
            naming = max(self._free, key=mentions, default=None)
            if self.responses or naming is None or not mentions(naming):
                coded = [
                    h.strip() for h in self._free.values() if re.fullmatch(ROLES["response"][0], loose(h))
                ]
                advice = "".join(
                    f" If '{header}' numbers the responses in the problem's order, say --column "
                    f"response={header}."
                    for header in coded[:1]
                )
                self._refuse_absence(
                    next(n for n in self.problem.responses if n not in self.responses), advice
                )
            self.roles["response"] = naming or 0
            self._take([naming or 0])
        self._find("value")
        if "value" not in self.roles:
            self._find_roles()
            numeric = self.unexpected()
            if len(numeric) != 1:
                raise InputError(
                    f"the column '{self.grid.title(self.roles['response'])}' names the responses, but "
                    "it is not clear which one holds their values. Say so with --column value=HEADER."
                )
            self.roles["value"] = numeric[0]
            self._take(numeric)
        return {name: [self.roles["value"]] for name in self.problem.responses}

    def _find(self, role: str, surest: int | None = None) -> None:
        """Give a role to the first free column whose header announces it: in the ``surest`` few ways."""
        for pattern in () if role in self.roles else ROLES[role][:surest]:
            for index, header in self._free.items():
                if header.strip() and re.fullmatch(pattern, loose(split_unit(header, bare=False)[0])):
                    self.roles[role] = index
                    self._take([index])
                    return

    def _find_roles(self) -> None:
        for name in self.responses:
            word, spelt = ROLES["cens"][0], re.escape(loose(name))
            for index, header in list(self._free.items()):
                if re.fullmatch(rf"{spelt}[\W_]*{word}\W?|{word}[\W_]*{spelt}\W?", loose(header)):
                    self._take([self.flags.setdefault(name, index)])
        for role in ("cens", "missing", "event"):
            self._find(role)
        # Where nothing needs joining, a column such as 'id' is only a label.
        self._find("run", None if self.is_long or self.problem.space.sampling else 2)
        for role in ("limit", "unit") if self.is_long or len(self.problem.responses) == 1 else ():
            self._find(role)
        if FAMILIES[self.problem.noise.family].binary and not self.roles.keys() & {"total", "failures"}:
            self._find_total()
            self._find("failures")

    def _find_total(self) -> None:
        self._find("total")
        index = self.roles.get("total")
        # Beside nothing but 0 and 1, a column 'n' may as well number the rows, or count equal outcomes.
        is_binary = all(text_of(cell) in ("0", "1") for k in self.value_columns for cell in self._cells(k))
        if (
            is_binary
            and index is not None
            and re.fullmatch(ROLES["total"][1], loose(self.grid.headers[index]))
        ):
            self._free[self.roles.pop("total")] = self.grid.headers[index]
