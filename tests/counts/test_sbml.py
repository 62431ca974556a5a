"""SBML files of our own, written through libSBML."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import jaxlte as lte
from jaxlte._cli import picture_flags
from jaxlte._cli.main import run as command
from tests.support.master_equation import score_against
from tests.support.statistics import TOLERANCE

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.usefixtures("unoptimised")


def made(part, **values):
    for name, value in values.items():
        getattr(part, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
    return part


def species(model, name, **values):
    usual = {"HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
    return made(model.createSpecies(), Id=name, Compartment="cell", **usual | values)


def reaction(model, name, takes, gives, rate):
    part = made(model.createReaction(), Id=name, Reversible=False, Fast=False)
    for create, names in (part.createReactant, takes), (part.createProduct, gives):
        for each in names:
            made(create(), Species=each, Stoichiometry=1, Constant=True)
    return made(part.createKineticLaw(), Math=rate)


def event(model, trigger, **changes):
    part = made(model.createEvent(), Id=f"e{model.getNumEvents()}", UseValuesFromTriggerTime=True)
    made(part.createTrigger(), Math=trigger, InitialValue=True, Persistent=True)
    for name, value in changes.items():
        made(part.createEventAssignment(), Variable=name, Math=value)
    return part


def written(path, change=lambda model: None, level=(3, 1)):
    """In a cell of size 2, X comes at the rate 6 from a fixed source, and each leaves at 0.5."""
    document = libsbml.SBMLDocument(*level)
    model = made(document.createModel(), Id="model")
    made(model.createCompartment(), Id="cell", Size=2, Constant=True, SpatialDimensions=3)
    made(model.createParameter(), Id="k", Value=0.5, Constant=False)
    made(model.createFunctionDefinition(), Id="product", Math="lambda(a, b, a * b)")
    species(model, "X", InitialConcentration=0, HasOnlySubstanceUnits=False)
    species(model, "t", InitialAmount=3, BoundaryCondition=True)
    law = reaction(model, "come", ["t"], ["X"], "product(t, k)")
    made(law.createLocalParameter() if level[0] == 3 else law.createParameter(), Id="k", Value=2)
    reaction(model, "leave", ["X"], [], "cell * k * X")
    change(model)
    libsbml.writeSBMLToFile(document, str(path / "a.xml"))
    return path / "a.xml"


def run(file, t1=2):
    return lte.simulate(lte.read_sbml(file), t1=t1, samples=4000, key=jax.random.key(39))


@pytest.mark.parametrize("level", [(2, 4), (3, 1), (3, 2)])
def test_compartments_local_parameters_boundary_species_and_functions(level, tmp_path):
    solution = run(written(tmp_path, level=level))
    assert solution.species == ("X", "t_") and (solution["t_"] == 3).all()
    assert score_against(solution["X"], stats.poisson(12 * -math.expm1(-1))) < TOLERANCE


def test_rules_and_events(tmp_path):
    def change(model):
        species(model, "y")
        made(model.createAssignmentRule(), Variable="y", Math="4 * X + 1")
        event(model, "time >= 1", X="0", k="1")

    solution = run(written(tmp_path, change))
    np.testing.assert_array_equal(solution["y"], 2 * solution["X"] + 1)
    assert score_against(solution["X"], stats.poisson(6 * -math.expm1(-1))) < TOLERANCE


def test_an_event_by_state_sets_a_concentration(tmp_path):
    found = run(written(tmp_path, lambda model: event(model, "X > 2", X="1.5")), 20)["X"]
    assert found.max() == 4


def test_events_at_one_moment_read_the_values_before_any(tmp_path):
    def change(model):
        for name, amount in zip("ABC", (1, 2, 0), strict=True):
            species(model, name, InitialAmount=amount)
        event(model, "time >= 1", A="B")
        event(model, "time >= 1", B="A")
        event(model, "time > 0", C=" + ".join(["A"] * 40))

    solution = run(written(tmp_path, change))
    assert [solution[name].mean() for name in "ABC"] == [2, 1, 40]


def test_a_rule_that_is_no_whole_number_is_warned_of(tmp_path):
    def change(model):
        species(model, "y")
        made(model.createAssignmentRule(), Variable="y", Math="X / 7")

    with pytest.warns(UserWarning, match="no whole number"):
        assert lte.read_sbml(written(tmp_path, change)).model.species == ("X", "t_")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda m: made(m.createRateRule(), Variable="k", Math="1"), "a rate rule for k"),
        (lambda m: made(m.createAlgebraicRule(), Math="k - 1"), "an algebraic rule"),
        (lambda m: made(m.createInitialAssignment(), Symbol="k", Math="1"), "initial assignment"),
        (lambda m: made(m.createConstraint(), Math="X < 9"), "a constraint"),
        (lambda m: made(event(m, "X > 1", X="0").createDelay(), Math="1"), "a delay"),
        (lambda m: made(event(m, "X > 1", X="0").createPriority(), Math="1"), "a priority"),
        (lambda m: event(m, "X > 1", k="2 * k"), "not constant"),
        (lambda m: event(m, "X > 1", cell="1"), "changes cell"),
        (lambda m: [event(m, "X > 1", X=x) for x in "01"], "order matters"),
        (lambda m: event(m, "X < 1", X="5"), "holds at the start"),
        (lambda m: m.getReaction(0).setFast(True), "the fast reaction come"),
        (lambda m: m.getReaction(0).getProduct(0).setStoichiometry(0.5), "stoichiometry of X"),
        (lambda m: reaction(m, "r", [], ["X"], "delay(X, 1)"), "the function delay"),
        (lambda m: reaction(m, "r", [], ["X"], "factorial(X)"), "the function factorial"),
        (lambda m: reaction(m, "r", [], ["X"], "come"), "reads come"),
        (
            lambda m: (
                reaction(m, "r", ["t"], ["X"], "t - X").getParentSBMLObject().setReversible(True)
            ),
            "the reversible reaction r",
        ),
    ],
)
def test_anything_else_is_refused_by_name(change, name, tmp_path):
    with pytest.raises(ValueError, match=name):
        lte.read_sbml(written(tmp_path, change))


def test_a_damaged_file_is_refused(tmp_path):
    file = written(tmp_path)
    file.write_text(file.read_text()[:400])
    with pytest.raises(ValueError, match="not valid SBML"):
        lte.read_sbml(file)


def test_the_command_line_reads_sbml_and_reactions(tmp_path):
    text = tmp_path / "model.txt"
    text.write_text("-> X : 6\nX -> : k X\nk = 0.5")
    sbml, reactions = [str(written(tmp_path))], ["--equations", str(text), "--u0", "0"]
    for name, model in ("a.nc", sbml), ("b.nc", reactions):
        common = ["--param", "k=1", "--event", "X = 0 at 1", "--t1", "2", "--samples", "4000"]
        assert not command(["simulate", *model, *common, "--out", str(tmp_path / name)])
        found = lte.load(tmp_path / name).counts[:, 0, 0]
        assert score_against(found, stats.poisson(6 * -math.expm1(-1))) < TOLERANCE


def test_the_picture_of_one_place_shows_how_the_paths_end(tmp_path, monkeypatch, capsys):
    figures = []
    monkeypatch.setattr(picture_flags, "save_picture", lambda figure, _: figures.append(figure))
    options = ["--t1", "2", "--samples", "50", "--plot", str(tmp_path / "run.png")]
    assert not command(["simulate", str(written(tmp_path)), *options])
    assert sum(bar.get_height() for bar in figures[0].axes[1].patches) == 50
    assert "diffusion" not in capsys.readouterr().out
