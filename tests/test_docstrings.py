"""Every public name has a NumPy-style docstring that agrees with its signature, and its examples run."""

import dataclasses
import doctest
import inspect

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import vfp_nb as vfp
from vfp_nb.lab.reference import Reference, arguments, is_property, parsed, public_members, public_names
from vfp_nb.observing.errors import ErrorLaw
from vfp_nb.update.method import Method
from vfp_nb.update.settings import Settings

OTHERS = {"Method": Method, "ErrorLaw": ErrorLaw, "Settings": Settings}  # in the reference, not in __all__
NAMES = public_names(vfp) | OTHERS
DOCUMENTED = NAMES | {
    f"{name}.{member}": one for name, thing in NAMES.items() for member, one in public_members(thing).items()
}
NEED_AN_EXAMPLE = """
    GaussianVFP MixtureVFP VFP ETKF LETKF method sample Observation assimilate analyze_dataset
    GaussianError StudentError Censored Likelihood Localization Shrinkage Density check_adjoint check_score
    RungeKutta Lorenz63 Lorenz96 NoisyModel rmse crps rank_histogram pit innovations plot.series
    tune twin Problem sweep read_observations interpolation
""".split()
CHECKS = {
    "GL06",  # an unknown section
    "GL07",  # sections out of order
    "GL08",  # no docstring
    "SS01",  # no summary
    "SS06",  # a summary of several lines
    "PR01",  # a missing parameter
    "PR02",  # an unknown parameter
    "PR03",  # parameters out of order
    "PR04",  # a parameter with no type
    "PR07",  # a parameter with no description
    "PR10",  # no space before the colon
    "RT01",  # no Returns
    "RT03",  # a result with no description
    "YD01",  # no Yields
}


def names_in(section):
    return [name.strip() for one in section for name in one.name.split(",")]


def faults(thing):
    """What is wrong with a docstring, by numpydoc's codes."""
    doc, given, checks = parsed(thing), arguments(thing), set(CHECKS)
    if is_property(thing):  # its summary says what it is
        return {} if len(doc["Summary"]) == 1 else {"SS06": "A property needs a summary of one line."}
    found = {}
    if given is None:  # a protocol, or a plain exception
        checks.remove("PR01")
    elif inspect.isclass(thing) and doc["Attributes"] and not doc["Parameters"]:  # a result
        checks.remove("PR01")
        if missing := {one.name for one in given if one.name[0] != "_"} - set(names_in(doc["Attributes"])):
            found["PR01"] = f"Attributes {missing} not documented"
    elif inspect.isclass(thing) and any(map(dataclasses.is_dataclass, thing.__mro__[1:])):
        checks.remove("PR03")  # its own options may come before those that it inherits
        positional = [one.name for one in given if one.kind is one.POSITIONAL_OR_KEYWORD]
        if names_in(doc["Parameters"])[: len(positional)] != positional:
            found["PR03"] = f"The parameters must begin with {positional}"
    if bare := [one.name for one in doc["Attributes"] if not (one.type and one.desc)]:
        found["PR07"] = f"Attributes {bare} lack a type or a description"
    if inspect.isfunction(thing) and thing.__annotations__.get("return") and not doc["Yields"]:
        # numpydoc looks for a return statement, and a protocol's methods have none.
        found |= {} if doc["Returns"] else {"RT01": "No Returns section found"}
    errors = validate(get_doc_object(thing))["errors"]
    return found | {code: message for code, message in errors if code in checks}


def examples(name):
    return doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]) or "", {}, name, None, 0)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_docstring_agrees_with_the_signature(name):
    assert DOCUMENTED[name].__doc__, "It has no docstring of its own."
    assert not faults(DOCUMENTED[name])


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if examples(name).examples])
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(examples(name), out=report.append)
    plt.close("all")
    assert not result.failed, "".join(report)


@pytest.mark.parametrize("name", NEED_AN_EXAMPLE)
def test_a_main_name_has_an_example(name):
    assert examples(name).examples


def add(a: int, b: int) -> int:
    """Add two numbers.

    Parameters
    ----------
    a : int
        The first.
    b : int
        The second.

    Returns
    -------
    int
        The sum.
    """
    return a + b


@pytest.mark.filterwarnings("ignore:Unknown section")
@pytest.mark.parametrize(
    "old, new, code",
    [
        ("b : int\n    The second.\n", "", "PR01"),
        ("b : int", "b, c : int", "PR02"),
        ("a : int\n    The first.\nb : int", "b : int\n    The first.\na : int", "PR03"),
        ("b : int", "b", "PR04"),
        ("    The second.\n", "", "PR07"),
        ("Returns\n-------", "Notes\n-----", "RT01"),
        ("Returns", "Results", "GL06"),
    ],
)
def test_a_faulty_docstring_is_caught(old, new, code, monkeypatch):
    assert not faults(add)
    monkeypatch.setattr(add, "__doc__", inspect.getdoc(add).replace(old, new))
    assert code in faults(add)


def test_the_reference_shows_shared_options_once(monkeypatch):
    shared = "Summary.\n\nParameters\n----------\ninflation : float\n    A factor.\nwindow : int\n    Times."
    monkeypatch.setattr(Method, "__doc__", shared)
    monkeypatch.setattr(vfp.ETKF, "__doc__", shared.replace("Times.", "Its own words."))
    reference = Reference(vfp, OTHERS)
    common, own = reference.entry("Method"), reference.entry("ETKF")
    assert "A factor." in common and "`analyze(" in common
    assert "A factor." not in own and "inflation=" not in own and "`analyze(" not in own
    assert "Its own words." in own and "window=None" in own


def test_anchors_are_distinct():
    anchors = Reference(vfp, OTHERS).anchors
    assert len(set(anchors.values())) == len(anchors) == len(DOCUMENTED)
