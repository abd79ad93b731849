import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxvax
from jaxvax import InputError
from jaxvax._files.sbml.formulas import Translator
from jaxvax._files.study import study_from_document
from jaxvax._model.breaks import find_breaks
from jaxvax._model.expression import Expression
from jaxvax._model.probe import Probe

antimony = pytest.importorskip("antimony")
libsbml = pytest.importorskip("libsbml")

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)
SIS = """
infection: S -> I; beta*S*I/(S + I)
recovery: I -> S; kappa*I
S = 990; I = 10; kappa = 1; R0 = 2; beta := R0*kappa
"""
FADING = SIS.replace("R0*kappa", "kappa*(1 + (R0 - 1)*exp(-eta*time)); eta = 0")
RICH = """
function saturate(x, half) x/(half + x) end
compartment town = 4, farm = 0.5
species S in town, I in town, $feed in farm, total in town
substanceOnly species R in farm
birth: feed -> 2 S; farm*lambda*feed
infection: S + I -> 2 I; town*beta*S*saturate(I, total)
recovery: I -> R; piecewise(t*I, I > 1 && S > 1, 2*I)
death: S -> ; N*S + 0.01*recovery
waning: R -> S; R/start
total := S + I; N := 0.1*total/start; start = total
S = 50 - I; I = 5; R = 3; feed = 7; lambda = 1.5; beta = 3; t = 0.7
"""


def xml(text):
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    return antimony.getSBMLString()


def document(text):
    return {"study": {"model": {"sbml": "m.xml", "infected": ["I"]}}, "files": {"m.xml": text}}


def build(text, *overrides):
    return study_from_document(document(text), overrides).model


def counts(model):
    values = model._initial_state * model.parameters["N"]
    return pytest.approx(dict(zip(model.species, values, strict=True)))


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        (tmp_path / "m.xml").write_text(text)
        (tmp_path / "study.toml").write_text('[model]\nsbml = "m.xml"\ninfected = ["I"]')
        return jaxvax.load(tmp_path / "study.toml", overrides)

    return load


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
def test_the_drift_is_that_of_roadrunner(load, level):
    roadrunner = pytest.importorskip("roadrunner")
    sbml = libsbml.readSBMLFromString(xml(RICH))
    local = sbml.getModel().getReaction("infection").getKineticLaw().createLocalParameter()
    local.setId("beta")
    local.setValue(5)
    assert sbml.setLevelAndVersion(*level, False)
    text = libsbml.writeSBMLToString(sbml)
    model, peer = load(text).model, roadrunner.RoadRunner(text)
    assert counts(model) == {name: peer[name] for name in "SIR"}
    assert (model.parameters["infection_beta"], model.parameters["t_"]) == (5, 0.7)
    scale = model.parameters["N"]
    for state in np.random.default_rng(0).uniform(1, 12, (6, 3)):
        for name, count in zip(model.species, state, strict=True):
            peer[name] = count
        rates = Probe.of(model).rates(state[:, None] / scale, 0.0).base[:, 0] * scale
        expected = [peer[f"{name}'"] for name in model.species]
        np.testing.assert_allclose(rates @ model._network.stoichiometry, expected, rtol=1e-12)


def test_antimony_is_stored_and_rebuilt(load):
    study = load(SIS)
    again = study_from_document(json.loads(json.dumps(study._document)), ["R0=3"]).model
    assert again._network == study.model._network == build(xml(SIS))._network
    assert (again.parameters["beta"], again.parameters["N"]) == (3, 1000)


def test_rules_follow_overrides():
    model = build(xml(SIS), "kappa=2")
    assert model.parameters["beta"] == 4
    assert model.with_parameters(R0=5).parameters["beta"] == 10
    assert build(xml(SIS), "beta=7").with_parameters(R0=5).parameters["beta"] == 7


def test_initial_counts():
    text = xml(SIS.replace("S = 990", "S = 1000 - I"))
    assert counts(build(text, "initial.I=100")) == {"S": 900, "I": 100}
    assert counts(build(text, "initial.I=f*N", "f=0.2")) == {"S": 800, "I": 200}
    assert build(text, "initial.S=90").parameters["N"] == 100


def test_a_constant_n_is_the_scale_of_counts_but_not_of_fractions():
    text = xml(SIS.replace("(S + I)", "N") + "N = 1; S = 0.99; I = 0.01")
    assert "N_" not in build(text, "N=50").parameters
    model = build(text, "N=500", "model.units=fractions")
    assert (model.parameters["N_"], counts(model)) == (1, {"S": 495, "I": 5})


def test_reactions_and_controls_are_added():
    added = 'model.reactions=["S -> V ; u*S", "V -> W ; omega*V"]'
    model = build(xml(SIS + "species V = 5"), added, "model.controls=u", "omega=1", "initial.W=2")
    assert counts(model) == {"S": 990, "I": 10, "V": 5, "W": 2}
    assert model._network.reactions_with("u") == [2]


def test_time_that_zero_cancels_needs_no_season():
    model = build(xml(FADING))
    assert (model.season, model.parameters["beta"]) == (None, 2)
    with pytest.raises(InputError, match="eta"):
        model.with_parameters(eta=0.1)
    with pytest.raises(InputError, match="'infection' changes with time"):
        build(xml(FADING), "eta=0.1")


def test_time_with_a_season():
    text = xml(SIS.replace("R0*kappa", "R0*(1 + 0.1*cos(2*pi*time))"))
    assert build(text, "model.season=1").season == 1


def test_what_no_rate_reads_is_ignored():
    extra = "peak = 0; at (time > 5): peak = I; earlier := delay(I, 1); var blank"
    assert build(xml(SIS + extra)).reactions == build(xml(SIS)).reactions


def test_a_missing_value_can_be_supplied():
    text = xml(SIS.replace("kappa = 1;", ""))
    with pytest.raises(InputError, match="'kappa' has no value"):
        build(text)
    assert build(text, "kappa=3").parameters["beta"] == 6


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("growth: -> S; S*(1 - S/500)", "'growth' .* negative at the initial state"),
        ("growth: -> S; S*(1 - I/100)/50", "'growth' .* negative at t = "),
        ("swap: S -> V; S - V/10; V -> S; V; V = 0", "'swap' .* reversible"),
        ("cull: at (time > 5): I = 0", "event 'cull' changes the state of 'I'"),
        ("lockdown: at (time > 5): R0 = 1", "event 'lockdown' changes the rates"),
        ("R0' = -1", "rate rule for 'R0'"),
        ("x = 1; 0 = x - S", "algebraic rule"),
        ("late: I -> S; delay(I, 2)", "'late': it has a delay"),
        ("half: I -> 0.5 S; I", "'half': the stoichiometry of 'S' is 0.5"),
        ("some: I -> n S; I; n := S", "'some': the stoichiometry of 'S' is a formula"),
        ("blank: I -> S;", "'blank': it has no kinetic law"),
        ("odd: I -> S; factorial(I)", "'odd': factorial"),
    ],
)
def test_what_is_no_jump_process_is_refused_by_name(load, extra, message):
    with pytest.raises(InputError, match=f"study.toml: m.xml: .*{message}"):
        load(xml(SIS + extra))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["kapa=2"], "Did you mean 'kappa'"),
        (["S=2"], r"under \[initial\]"),
        (["initial.s=2"], "Did you mean 'S'"),
        (["initial.S=-2"], "initial count of S is -2"),
        (["kappa=t"], "changes with time"),
        (["model.controls=kappa"], "already uses 'kappa'"),
        (["N=1e6", "initial.S=0.9", "initial.I=0.1"], "look like fractions"),
    ],
)
def test_faults_of_the_study(load, overrides, message):
    with pytest.raises(InputError, match=message):
        load(xml(SIS), *overrides)


def test_no_other_file_is_read(load, tmp_path):
    other = tmp_path / "other.txt"
    other.write_text(SIS)
    with pytest.raises(InputError, match="line 1: `import`"):
        load(f'import "{other}"')
    doctype = f'?><!DOCTYPE sbml [<!ENTITY other SYSTEM "{other.as_uri()}">]>'
    with pytest.raises(InputError, match="DOCTYPE"):
        load(xml(SIS).replace("?>", doctype, 1))


PACKAGE = 'xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true"'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</sbml>", "", "not well-formed"),
        ("<sbml ", f"<sbml {PACKAGE} ", "package .*comp"),
        ('value="1"', 'value="1,5"', r"line \d+: invalid SBML"),
        ('id="R0"', 'id="kappa"', "'kappa' is the id of two things"),
        ("<ci> R0 </ci>", "<ci> R1 </ci>", "'R1' is not defined"),
        ("<ci> R0 </ci>", "<ci> beta </ci>", "circle"),
        ("<ci> R0 </ci>", "<ci> R0 </ci>" * 50_000, "too many terms"),
        ("<ci> R0 </ci>", "<apply><abs/>" * 500 + "<cn>1</cn>" + "</apply>" * 500, "too deeply"),
    ],
    ids=range(8),
)
def test_broken_xml(old, new, message):
    with pytest.raises(InputError, match=message):
        build(xml(SIS).replace(old, new, 1))


def test_broken_antimony():
    with pytest.raises(InputError, match=r"neither SBML nor valid Antimony.*line 2"):
        build("S = 1\nS -> ; ; (")


def translated(formula):
    tree = libsbml.parseL3Formula(formula)
    text = Translator(libsbml.Model(3, 2)).text(tree, str)
    return float(Expression.parse(text).evaluate({}.__getitem__, np))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("rem(-7, 3)", -1),
        ("quotient(-7, 2)", -3),
        ("log(2, 8) + log10(100) + ln(exponentiale)", 6),
        ("root(3, 27) + sqrt(4)", 5),
        ("max(1, 3, 2) + min(4)", 7),
        ("xor(true, true, true) + implies(false, false) + !(1 < 2 < 2)", 3),
        ("piecewise(1, false || false, 2, true && true, 3)", 2),
        pytest.param("+".join(["1"] * 300), 300, id="long"),
    ],
)
def test_functions(formula, expected):
    assert translated(formula) == pytest.approx(expected)


@QUICK
@given(
    st.recursive(
        st.sampled_from(["0.5", "(-1.5)", "2", "pi"]),
        lambda inner: (
            st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
            | st.builds("({})^2/3".format, inner)
            | st.builds("{}({})".format, st.sampled_from(["-", "floor", "ceil", "tan"]), inner)
        ),
        max_leaves=6,
    )
)
def test_formulas_agree_with_libsbml(formula):
    expected = libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(formula))
    assert translated(formula) == pytest.approx(expected, rel=1e-6, abs=1e-9)


BIRTHS = "J1: -> S; mu*N\nJ2: S -> ; mu*S\n"
INFECTION = "J3: S + I -> 2 I; beta*S*I/N\nJ4: I -> ; (g + mu)*I\n"
VALUES = "species S = 500, I = 50; mu = 0.5; g = 2; beta = 5; N = 1000\n"
SIR = BIRTHS + INFECTION + VALUES
SIR_RATES = {"+S": 500, "-S": 150, "+I-S": 30, "-I": 50}


def events(model, t=0.0, **state):
    """Events per unit time at S = 300 and I = 20, by the change that they make."""
    state, scale, found = {"S": 300, "I": 20} | state, model.parameters["N"], {}
    x = np.array([[state.get(name, 10) / scale] for name in model.species])
    for reaction, rate in zip(model.reactions, Probe.of(model).rates(x, t).base, strict=True):
        key = "".join(("+" * n or "-" * -n) + name for name, n in sorted(reaction.change))
        found[key] = found.get(key, 0) + rate[0] * scale
    return pytest.approx(found)


def breaks(model, until):
    return sorted(find_breaks(model, until, (), until).breaks(model)[0])


def test_a_switch_after_many_seasons_is_not_periodic(load):
    text = SIR.replace("beta*S", "piecewise(1, time < 10, 0.3)*beta*S")
    with pytest.raises(InputError, match="not periodic"):
        load(xml(text), "model.season=1")
    model = load(xml(text), "deadline.at=20").model
    assert breaks(model, 20) == pytest.approx([10])
    assert events(model, 11.0) == SIR_RATES | {"+I-S": 9}


@pytest.mark.parametrize("definition", ["n = 2", "n = 1 + m; m = 1", "n := 2"])
def test_an_override_of_stoichiometry_takes_effect(definition):
    text = xml(SIR.replace("2 I", "n I") + definition)
    assert build(text).reactions[2].equation == "S + I -> 2 I"
    model = build(text, "m=2" if "m" in definition else "n=3")
    assert model.reactions[2].equation == "S + I -> 3 I"
    with pytest.raises(InputError, match="unknown parameter 'n'"):
        model.with_parameters(n=2)
    with pytest.raises(InputError, match=r"stoichiometry of 'I' is 2\.5, from n"):
        build(text, "n=2.5")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["J3=1"], "'J3' is a reaction"),
        (["R0=3"], "no rate depends on 'R0'"),
        (["initial_I=3", "initial.I=4"], "both set 'I'"),
    ],
)
def test_an_override_without_effect_is_refused(load, overrides, message):
    with pytest.raises(InputError, match=message):
        load(xml(SIR + "R0 := beta/(g + mu)"), *overrides)


def test_an_override_that_a_local_parameter_hides_is_refused():
    sbml = libsbml.readSBMLFromString(xml(SIR))
    local = sbml.getModel().getReaction("J3").getKineticLaw().createLocalParameter()
    local.setId("beta")
    local.setValue(4)
    with pytest.raises(InputError, match="Set the local parameter J3_beta"):
        build(libsbml.writeSBMLToString(sbml), "beta=6")


@pytest.mark.parametrize(
    "supply",
    ["$P -> S; mu*P - mu*S; P = 1000", "$P -> S; mu*(P - S); P = 1000", "-> S; mu*N - mu*S"],
)
def test_a_reversible_supply_is_refused_or_split(supply):
    text = xml(f"J1: {supply}\n{INFECTION}{VALUES}")
    with pytest.raises(InputError, match=r"'J1' .* looks reversible\. Set split = true"):
        build(text)
    assert events(build(text, "model.split=true")) == SIR_RATES
    assert events(build(text, "model.split=false")) == {"+S": 350, "+I-S": 30, "-I": 50}


def test_a_class_that_is_left_implicit_is_no_net_rate():
    text = xml("-> I; beta*I*(N - I)/N; I -> ; I; I = 5; beta = 2; N = 100")
    assert events(build(text)) == {"+I": 32, "-I": 20}


def test_only_the_named_reactions_are_split(load):
    text = xml(
        f"J1: -> S; r*S*(1 - S/400); r = 2\n{INFECTION}{VALUES}".replace("*I/N", "*I*(1 - I/N)/N")
    )
    with pytest.raises(InputError, match=r"'J1' .* negative .* split = true"):
        load(text)
    study = load(text, "model.split=J1")
    assert events(study.model) == {"+S": 600, "-S": 450, "+I-S": 29.4, "-I": 50}
    assert [line.partition(" ; ")[0] for line in study._made] == ["-> S", "S ->"]


EQUATIONS = """
S' = mu*N - force*S - mu*S; force := beta*I/N
E' = S*I*beta/N - (k + mu)*E
I' = p*k*E - (g + mu)*I
A' = (1 - p)*k*E + -mu*A + drift*A
R' = g*I - mu*R
C' = k*E
S = 500; E = 0; I = 50; A = 0; R = 0; C = 0
mu = 0.5; g = 2; beta = 5; N = 1000; k = 4; p = 0.25; drift = -0.1
"""


def test_rate_rules_become_gains_losses_and_transfers(load, tmp_path):
    with pytest.raises(InputError, match=r"rate rule for 'S' .* split = true"):
        load(xml(EQUATIONS))
    model = load(xml(EQUATIONS), "model.split=true").model
    deaths = {"-S": 150, "-E": 5, "-I": 10, "-A": 6, "-R": 5}
    transfers = {"+E-S": 30, "-E+I": 10, "+A-E": 30, "-I+R": 40}
    assert events(model) == {"+S": 500, **deaths, **transfers}
    assert counts(model) == {"S": 500, "E": 0, "I": 50, "A": 0, "R": 0}


def test_shares_written_as_numbers_are_transfers():
    model = jaxvax.load(Path(__file__).parent / "fixtures/cases/numeric_shares.toml").model
    others = {"+S": 100, "-S": 30, "+E-S": 6, "-I": 4, "-A": 1}
    assert events(model) == {"-E+I": 2, "+A-E": 3, **others}


def stages(loss, first, second):
    """Equations in which E loses this, and I and A gain these."""
    return xml(
        f"S' = 100 - S - b*S*(I + A); E' = b*S*(I + A) - {loss}; I' = {first} - I\n"
        f"A' = {second} - A; S = 90; E = 1; I = 1; A = 1\n"
        "b = 0.01; k = 0.5; p = 0.4; q := 1 - p; r = 0.6; x = 0.2; y = 0.3; both := x + y"
    )


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        (("0.5*E", "0.25*E", "0.25*E"), {"-E+I": 2.5, "+A-E": 2.5}),
        (("E/2", "E/5", "0.6*0.5*E"), {"-E+I": 2, "+A-E": 3}),
        (("k*E", "0.5*k*E", "k*E/2"), {"-E+I": 2.5, "+A-E": 2.5}),
        (("2*k*E", "k*E", "k*E"), {"-E+I": 5, "+A-E": 5}),
        (("k*E - k*E", "k*E", "k*E"), {"-E+I": 5, "+A-E": 5}),
        (("k*E", "p*k*E", "q*k*E"), {"-E+I": 2, "+A-E": 3}),
        (("both*E", "x*E", "y*E"), {"-E+I": 2, "+A-E": 3}),
        (("0.4*E - 0.2*E", "0.3*E", "0.3*E"), {"-E+I": 3, "+A-E": 3}),
        (("0.5*E - 0.1*E", "0.2*E", "0.3*E"), {"-E+I": 2, "+A-E": 3, "-E": 1}),
        (("0.5*E", "0.5*E", "40*E"), {"-E+I": 5, "+A": 400}),
        (("k*E - x*E", "k*E", "y*E"), {"-E+I": 5, "-E": 2, "+A": 3}),
        (("k*E", "k*E", "k*E"), {"+A-E+I": 5}),
    ],
)
def test_shares_in_any_spelling(terms, expected):
    others = {"+S": 100, "-S": 300, "+E-S": 90, "-I": 20, "-A": 10}
    assert events(build(stages(*terms), "model.split=true")) == others | expected


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (("0.6*E", "0.2*E", "0.3*E"), "either a share of the 0.6"),
        (("k*E", "p*k*E", "r*k*E"), "either a share of the E.k"),
        (("k*E", "x*E", "y*E"), "either a share"),
        (("k*E", "0.5*E", "9*E"), "'I' gains 0.5.E, which is either a share"),
        (("E/3", "0.3334*E", "9*E"), "'I' gains 0.3334.E, which is either a share"),
        (("0.5*E", "0.5*E", "0.5*E"), "'I' and 'A' both gain"),
    ],
)
def test_what_may_be_a_share_or_a_birth_is_refused(terms, message):
    with pytest.raises(InputError, match=message):
        build(stages(*terms), "model.split=true")


@settings(QUICK, max_examples=20)
@given(st.integers(1, 99), st.integers(1, 99))
def test_any_two_numbers_that_add_up_are_shares(first, second):
    text = stages(*(f"{count / 100}*E" for count in (first + second, first, second)))
    others = {"+S": 100, "-S": 300, "+E-S": 90, "-I": 20, "-A": 10}
    shares = {"-E+I": first / 10, "+A-E": second / 10}
    assert events(build(text, "model.split=true")) == others | shares


@pytest.mark.parametrize(
    ("laws", "expected"),
    [
        ("=> I; 2*I*(N - I)/N; I => ; I", {"+I": 39.2, "-I": 20}),
        ("S -> I; 2*S*I*(1 - I/N)/N; I -> S; I", {"+I-S": 11.76, "-I+S": 20}),
        ("S => I; 2*(N - I)*I/N; I => S; I", {"+I-S": 39.2, "-I+S": 20}),
        ("S => I; S*I/N; I => ; I*(1 - I/N)", {"+I-S": 6, "-I": 19.6}),
        ("=> S; S*(1 - S/N); S => ; S; S => I; S*I/N", {"+S": 210, "-S": 300, "+I-S": 6}),
        # These can only be net rates, whatever their arrows say.
        ("=> S; S*(1 - S/N); S => I; S*I/N", {"+S": 300, "-S": 90, "+I-S": 6}),
        ("S => I; S*I/N - I", {"+I-S": 6, "-I+S": 20}),
        ("-> I; 2*I*(1 - I/N)", {"+I": 40, "-I": 0.8}),
    ],
)
def test_split_leaves_irreversible_laws_whole(laws, expected):
    text = xml(f"{laws}; species S = 900, I = 5; N = 1000")
    assert events(build(text, "model.split=true")) == expected


@pytest.mark.parametrize(
    "text",
    [
        "J: -> I; 2*I*(N - I)/N; I -> ; I",
        "J: -> I; 2*I*S/N - I; S := N - I",
        "I' = 2*I*(1 - I/N) - I",
    ],
)
def test_an_implicit_class_is_not_taken_for_crowding(text):
    text = xml(f"{text}; I = 5; N = 1000")
    with pytest.raises(InputError, match="either a loss of infected"):
        build(text, "model.split=true")
    named = "J" if "<reaction " in text else "I"
    assert events(build(text, f"model.split={named}")) == {"+I": 40, "-I": 20.8}


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("compartment x = 1; x' = 1 - x", "compartment"),
        ("x' = 1; x = 1", "may not count individuals"),
        ("species x = 1; x' = cos(time)", "may not count individuals"),
        ("x' = -0.1*x; x = 1", "may not count individuals"),
        ("x' = 1/(1 + I) - x; x = 0.5", "may not count individuals"),
        ("x' = 1 - x - x*I; x = 1", "may not count individuals"),
        ("x' = -x; y' = x - y; x = 1; y = 0", "may not count individuals"),
        ("species x = 0, y = 1; x' = -y; y' = x", "may not count individuals"),
        ("x' = mu*N - mu*x - g*I; x = 550", "their total"),
    ],
)
def test_split_makes_no_compartment_or_clock_random(rule, message):
    assert events(build(xml(SIR + rule), "model.split=true")) == SIR_RATES
    text = xml(SIR.replace("beta*S", "x*beta*S") + rule)
    with pytest.raises(InputError, match=f"rate rule for 'x' .*{message}"):
        build(text, "model.split=true")
    assert events(build(text, "model.split=true", "x=1")) == SIR_RATES


def test_a_variable_in_no_transfer_may_count_individuals():
    text = SIR.replace("beta*S", "x*beta*S")
    expected = SIR_RATES | {"+I-S": 300, "+x": 20, "-x": 10}
    assert events(build(xml(f"{text}x' = I - x; x = 0"), "model.split=true")) == expected
    assert events(build(xml(f"{text}x' = 20 - x; x = 5"), "model.split=x")) == expected


def test_a_rate_rule_for_a_concentration_moves_amounts():
    text = "compartment c = 2; species S in c, I in c; S' = 3 - S*I; I' = S*I - I; S = 9; I = 1"
    assert events(build(xml(text), "model.split=true")) == {"+S": 6, "+I-S": 3000, "-I": 20}


def test_names_that_differ_by_an_underscore_keep_their_counts():
    model = build(xml(SIR + "J5: I_ -> ; initial_I*I_; species I_ = 7; initial_I = 3"))
    assert counts(model) == {"S": 500, "I": 50, "I_": 7}


@pytest.mark.parametrize(
    "extra",
    [
        "C' = beta*S*I/N; C = 0",
        "# No need to import\n# anything",
        "// the rate of import\n/* an import */",
        "beta.stdev = 0.1",
    ],
)
def test_what_changes_no_rate_is_read(load, extra):
    model = load(SIR + extra).model
    assert events(model) == SIR_RATES
    assert "C" not in model.parameters


def test_a_conversion_factor_multiplies_the_stoichiometry():
    sbml = libsbml.readSBMLFromString(xml(SIR + "const c = 1"))
    sbml.getModel().setConversionFactor("c")
    text = libsbml.writeSBMLToString(sbml)
    assert events(build(text)) == SIR_RATES
    with pytest.raises(InputError, match=r"'S' is 0\.5, from 1\.0\*c"):
        build(text, "c=0.5")


def test_events_at_fixed_times_step_a_parameter(load):
    lockdown = "at (time > T): beta = beta*cut\nat (time >= 8 && time < 9): beta = beta + 1"
    text = xml(f"{SIR}{lockdown}\nT = 3; cut = 0.2")
    model = load(text, "deadline.at=10", "beta=10", "T=4").model
    assert breaks(model, 10) == pytest.approx([4, 8])
    for t, beta in {3.9: 10, 4.1: 2, 7.9: 2, 8.1: 3}.items():
        assert events(model, t) == SIR_RATES | {"+I-S": 6 * beta}
    assert events(model.with_parameters(cut=0.5), 9.0) == SIR_RATES | {"+I-S": 36}
    late = load(text, "deadline.at=10", "T=9").model
    assert events(late, 9.5) == SIR_RATES | {"+I-S": 6 * 1.2}


def test_a_delayed_event_leaves_initial_assignments_alone():
    text = SIR.replace("g = 2;", "g = 2*twice/5 - 2; twice := 2*beta;")
    model = build(xml(f"{text}at 2 after (time > 1): beta = 1"), "deadline.at=10")
    assert events(model, 2.9) == SIR_RATES
    assert events(model, 3.1) == SIR_RATES | {"+I-S": 6}


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("at (I > 60): beta = 1", "trigger reads 'I'"),
        ("at (sin(time) > 0): beta = 1", "comparison of the time with a constant"),
        ("at (time > 1): beta = I", "gives 'beta' reads 'I'"),
        ("at (time > 1): beta = 1\nat (time > 1): beta = 2", "same time"),
    ],
)
def test_other_events_are_refused_with_a_deadline_too(event, message):
    with pytest.raises(InputError, match=message):
        build(xml(SIR + event), "deadline.at=10")


def test_the_changing_quantity_is_named():
    with pytest.raises(InputError, match="'infection' changes with time, through 'beta'"):
        build(xml(FADING), "eta=0.1")
