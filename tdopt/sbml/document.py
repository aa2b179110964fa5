"""An SBML file as libSBML reads it, with its submodels flattened and its local parameters made global."""

import os
import tempfile
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from tdopt.errors import InputError
from tdopt.sbml.xml_text import MOST_ELEMENTS, file_within, read_xml

#: Flattening copies a definition for each use, so a few nested lines can ask for billions of copies.
MOST_SUBMODELS = 1_000
MOST_SUBMODEL_DEPTH = 20
MOST_FILES = 50

#: Packages that say how to draw or group a model, and leave its mathematics alone.
_DECORATIONS = ("layout", "render", "groups")
_UNDERSTOOD = ("core", "comp", "l3v2extendedmath")


def optional_library(name: str) -> Any:
    """A module of python-libsbml or petab, which come with the extra ``sbml``."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(
            f"needs the library {name.partition('.')[0]} to read SBML and PEtab files. "
            "Install it with: pip install 'tdopt[sbml]'"
        ) from None


@dataclass(frozen=True)
class Document:
    """libSBML's document, which owns the ``model``, and the files that it came from.

    ``local_ids`` has, for the id of each local parameter of a reaction, the global ids that it has now.
    """

    native: Any
    files: tuple[str, ...]
    local_ids: dict[str, list[str]]

    @property
    def model(self) -> Any:
        return self.native.getModel()

    def refusal(self, element: Any, message: str) -> InputError:
        """An error at the line of ``element``. With several files, a line could be any one's."""
        line = element.getLine() if len(self.files) == 1 else 0
        return InputError(message, place=f"{self.files[0]}:{line}" if line else self.files[0])


def read_document(path: str) -> Document:
    """The one flat model in an SBML file of level 2 or 3."""
    sources = _Sources()
    native = sources.load(path)
    if native.getPlugin("comp") is not None:
        sources.check_size(path, native.getModel())
        with tempfile.TemporaryDirectory(prefix="tdopt-") as folder:
            sources.redirect(folder)
            options = {"leavePorts": False, "performValidation": False, "abortIfUnflattenable": "none"}
            _convert(native, path, "flatten comp", options)
    local_ids: dict[str, list[str]] = {}
    for reaction in native.getModel().getListOfReactions():
        law = reaction.getKineticLaw()
        for name in (law.getParameter(k).getId() for k in range(law.getNumParameters() if law else 0)):
            local_ids.setdefault(name, []).append(f"{reaction.getId()}_{name}")
    _convert(native, path, "promoteLocalParameters", {})
    return Document(native, tuple(sources.documents), local_ids)


class _Sources:
    """An SBML file and those that its ``comp`` submodels refer to. libSBML opens only vetted copies."""

    def __init__(self) -> None:
        self.documents: dict[str, Any] = {}
        # For a file and the id of one of its external definitions: the file that holds the model.
        self._targets: dict[tuple[str, str], str] = {}
        self._elements = self._copies = self._copied_elements = 0

    def load(self, path: str) -> Any:
        libsbml = optional_library("libsbml")
        xml = read_xml(path)
        self._elements += xml.elements
        if self._elements > MOST_ELEMENTS or len(self.documents) >= MOST_FILES:
            raise InputError(
                f"the model's files are past the limit of {MOST_FILES} files "
                f"or {MOST_ELEMENTS:,} elements in all.",
                place=path,
            )
        native = self.documents[path] = libsbml.readSBMLFromString(xml.text)
        _check_document(native, path)
        for external in _externals(native):
            target = file_within(os.path.dirname(path), external.getSource(), f"{path}:{external.getLine()}")
            target = next((known for known in self.documents if os.path.samefile(known, target)), target)
            self._targets[path, external.getId()] = target
            if target not in self.documents:
                self.load(target)
        return native

    def check_size(self, path: str, model: Any, depth: int = 0) -> None:
        """Count the copies that flattening would make of ``model``'s submodels."""
        plugin = model.getPlugin("comp")
        for submodel in plugin.getListOfSubmodels() if plugin else ():
            place = f"{path}:{submodel.getLine()}"
            home, definition = self._definition(path, submodel.getModelRef(), place)
            self._copies += 1
            self._copied_elements += definition.toSBML().count("<") // 2
            if depth >= MOST_SUBMODEL_DEPTH:
                raise InputError(
                    f"the submodel '{submodel.getId()}' contains itself, or is nested past the limit of "
                    f"{MOST_SUBMODEL_DEPTH}.",
                    place=place,
                )
            if self._copies > MOST_SUBMODELS or self._copied_elements > MOST_ELEMENTS:
                raise InputError(
                    f"the submodels expand past the limit of {MOST_SUBMODELS:,} copies "
                    f"or {MOST_ELEMENTS:,} elements.",
                    place=place,
                )
            self.check_size(home, definition, depth + 1)

    def redirect(self, folder: str) -> None:
        """Write the files into ``folder``, and let them refer to these copies alone."""
        libsbml = optional_library("libsbml")
        copies = {path: os.path.join(folder, f"{number}.xml") for number, path in enumerate(self.documents)}
        for path, native in self.documents.items():
            for external in _externals(native):
                external.setSource(os.path.basename(copies[self._targets[path, external.getId()]]))
            native.setLocationURI(f"file:{copies[path]}")
            if self._targets:
                libsbml.writeSBMLToFile(native, copies[path])

    def _definition(self, path: str, name: str, place: str) -> tuple[str, Any]:
        """The file and the model that ``name`` stands for in the file ``path``."""
        for _ in range(MOST_SUBMODEL_DEPTH):
            native = self.documents[path]
            plugin = native.getPlugin("comp")
            if (path, name) in self._targets:
                path, name = self._targets[path, name], plugin.getExternalModelDefinition(name).getModelRef()
            elif name in ("", native.getModel().getId()):
                return path, native.getModel()
            elif plugin and plugin.getModelDefinition(name):
                return path, plugin.getModelDefinition(name)
            else:
                break
        raise InputError(f"this submodel is a copy of '{name}', and no model has that id.", place=place)


def _externals(native: Any) -> list[Any]:
    plugin = native.getPlugin("comp")
    return list(plugin.getListOfExternalModelDefinitions()) if plugin else []


def _check_document(native: Any, path: str) -> None:
    if native.getLevel() == 1:
        raise InputError("this is SBML level 1. tdopt reads levels 2 and 3: convert it.", place=path)
    packages = [native.getPlugin(k).getPackageName() for k in range(native.getNumPlugins())]
    unknown = [native.getUnknownPackageURI(k) for k in range(native.getNumUnknownPackages())]
    for package in [*packages, *filter(native.getPackageRequired, unknown)]:
        if package not in (*_UNDERSTOOD, *_DECORATIONS) and not _only_annotates(native, package):
            raise InputError(
                f"the model uses the SBML package '{package}', which tdopt does not cover.", place=path
            )
    for error in _errors(native):
        raise InputError(f"this is not valid SBML: {_cause(error)}", place=f"{path}:{error.getLine()}")
    if native.getModel() is None:
        raise InputError("the file holds no model.", place=path)


def _only_annotates(native: Any, package: str) -> bool:
    """Whether ``package`` is flux balance analysis, used for no more than the species' chemical formulas."""
    model = native.getModel()
    if package != "fbc" or model is None:
        return False
    plugin = model.getPlugin("fbc")
    return not (plugin and (plugin.getNumObjectives() or plugin.getNumFluxBounds()))


def _errors(native: Any) -> list[Any]:
    """What libSBML found wrong, apart from what cannot change a prediction."""
    libsbml = optional_library("libsbml")
    harmless = (
        *range(libsbml.MissingAnnotationNamespace, libsbml.MultipleAnnotations + 1),
        *range(libsbml.NotesNotInXHTMLNamespace, libsbml.OnlyOneNotesElementAllowed + 1),
        libsbml.InvalidMetaidSyntax,
        libsbml.InvalidSBOTermSyntax,
        libsbml.InvalidUnitIdSyntax,
        libsbml.AllowedAttributesOnUnit,
    )
    errors = [native.getError(k) for k in range(native.getNumErrors())]
    return [
        error
        for error in errors
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR
        and error.getErrorId() not in harmless
        and error.getPackage() not in _DECORATIONS
    ]


def _cause(error: Any) -> str:
    """libSBML's message opens with the rule from the standard, and ends with the case at hand."""
    lines = [line.strip() for line in error.getMessage().splitlines()]
    last = [line for line in lines if line and not line.startswith("Reference:")][-1:]
    return "".join(last)[:400] or error.getShortMessage()


def _convert(native: Any, path: str, converter: str, options: dict[str, Any]) -> None:
    libsbml = optional_library("libsbml")
    properties = libsbml.ConversionProperties()
    for key, value in {converter: True, **options}.items():
        properties.addOption(key, value)
    if native.convert(properties) != libsbml.LIBSBML_OPERATION_SUCCESS:
        causes = " ".join(map(_cause, _errors(native)[-2:]))
        raise InputError(f"libSBML could not make one flat model of this file. {causes}".strip(), place=path)
