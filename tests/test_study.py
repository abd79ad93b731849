import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import ROOT, blocks

import jaxvax
from jaxvax import Budget, InputError, Robust
from jaxvax._files.study import schedule_from_table, study_from_document
from jaxvax._limits import MAX_FILE_BYTES

QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=150)
EXAMPLES = Path(__file__).parents[1] / "examples"
SVIR = EXAMPLES / "svir.toml"


@pytest.fixture(scope="module")
def document():
    return jaxvax.load(SVIR)._document


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_an_example_survives_storage(path):
    study = jaxvax.load(path)
    again = study_from_document(json.loads(json.dumps(study._document, sort_keys=True)))
    assert again.model._network == study.model._network
    assert again.model.parameters == study.model.parameters
    assert (again.title, again.budget) == (study.title, study.budget)


def test_measles_has_its_stated_terms_and_mean_contact():
    study = jaxvax.load(EXAMPLES / "measles.toml")
    terms = dict(study.model._network.tables)["terms"]
    days = np.array([*terms.times, 1]) * 365
    np.testing.assert_allclose(days, [0, 7, 100, 115, 199, 252, 300, 308, 356, 365], atol=1e-6)
    mean = np.diff(days) @ terms.values / 365
    assert mean == pytest.approx(2 * study.model.parameters["in_term"] - 1)
    assert study.time_unit == "years"


def test_defaults(document):
    study = study_from_document(document, ["title=", "budget=", "schedule="])
    assert (study.schedule, study.budget, study.title, study.time_unit) == (None, None, "", "time")


def test_every_budget_key(document):
    limits = {
        "period": (0.3, 3.0),
        "dose_rate": 0.02,
        "mean_rate": 0.04,
        "max_rate": {"u": 0.3},
        "max_stock": 0.05,
        "blackout": {"u": [[0.1, 0.4]]},
        "max_campaigns": 2,
        "max_prevalence": {"I": 0.01},
        "target_action": 1e-4,
    }
    robust = {"parameters": [{"beta": 75}, {"beta": 85}], "objective": "mean"}
    budget = study_from_document(document, {"budget": limits, "robust": robust}).budget
    assert budget == Budget(**limits, robust=Robust(**robust))
    assert isinstance(budget.max_campaigns, int)


@pytest.mark.parametrize("rate", [0.1, "0.1*(1 + sin(2*pi*t))", {"u": 0.1, "v": "mu"}])
def test_a_schedule_round_trips(rate):
    table = {
        "period": 1.0,
        "pulses": [{"at": 0.6, "strength": 0.048, "control": "u"}],
        "campaigns": [{"start": 0.9, "length": 0.2, "rate": 0.3}],
        "rate": rate,
        "poisson": {"frequency": 2.0, "strength": 0.01},
    }
    assert schedule_from_table(table).to_dict() == table


def test_overrides_apply_in_order(document):
    study = study_from_document(
        document,
        [
            "beta = 2*gamma",
            "gamma=.5",
            "title=Bare words",
            "budget.period=[0.3,3]",
            "budget.dose_rate=",
            "budget.mean_rate=0.04",
            "schedule.period=2",
            "schedule.pulses=[{at=0.1,strength=0.2}]",
            "schedule.pulses.0.at=0.3",
            "controls.u.cost=2",
        ],
    )
    assert (study.model.parameters["beta"], study.title) == (1, "Bare words")
    assert study.model._costs == (2,)
    assert study.budget == Budget(period=(0.3, 3), mean_rate=0.04)
    assert study.schedule.to_dict()["pulses"] == [{"at": 0.3, "strength": 0.2}]
    assert document["study"]["parameters"]["beta"] == 80


def test_array_overrides_keep_the_network_and_the_document_plain(document):
    study = study_from_document(document, {"beta": np.float32(90), "budget.period": np.ones(2)})
    assert study.model._network == study_from_document(document).model._network
    assert json.loads(json.dumps(study._document))["study"]["parameters"]["beta"] == 90


@pytest.mark.parametrize(
    ("overrides", "scale"),
    [(["model.units=fractions"], 1), (["initial.S=990", "initial.I=10*mu"], 1000)],
)
def test_the_default_scale(document, overrides, scale):
    assert study_from_document(document, ["N=", *overrides]).model.parameters["N"] == scale


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("betta=90", "unknown parameter 'betta'. Did you mean 'beta'"),
        ("betta=", "no parameters.betta to remove. Did you mean 'beta'"),
        ("beta", "write NAME=VALUE"),
        ("=1", "write a name"),
        ("beta=true", "parameters.beta: expected a number or an expression, not true"),
        ("beta=nan", "parameters.beta: expected a finite number"),
        ("beta=1/0", "parameters.beta is inf"),
        ("beta=2020-01-01", "parameters.beta: expected a number"),
        ("beta.x=1", "beta: unknown key"),
        ("N=", "N is missing"),
        ("format=2", "Upgrade jaxvax"),
        ("budgets.period=1", "budgets: unknown key. Did you mean 'budget'"),
        ("budget.dose_rat=1", "budget.dose_rat: unknown key. Did you mean 'dose_rate'"),
        ("budget.dose_rat=", "Did you mean 'dose_rate'"),
        ("budget.season=1", r"belongs under \[model\]"),
        ("budget.dose_rate=-1", "budget.dose_rate must be finite and 0 or more"),
        ("budget.period=[1,2", "not a TOML value"),
        ("budget.period.0=1", "budget.period is a single value"),
        ("budget.max_rate.u=fast", "budget.max_rate.u: expected a number, not 'fast'"),
        ("budget.max_rate.w=1", "budget.max_rate: unknown control 'w'"),
        ("budget.max_prevalence.i=1", "unknown species 'i'. Did you mean 'I'"),
        ("robust.parameters=[{bet=1}]", "robust.parameters.0: unknown parameter 'bet'"),
        ("controls.u.costs=1", "controls.u.costs: unknown key. Did you mean 'cost'"),
        ("controls.w.cost=1", "unknown control 'w'"),
        ("model.infected=", "model.infected: this is missing"),
        ("model.units=heads", "model.units: expected 'counts' or 'fractions'"),
        ("model.reactions.8=x", "list of 8, numbered from 0"),
        ("model.reactions.3=I -> R ; gama*I", r"reaction 4 \(I -> R\): unknown name 'gama'"),
        ("model.reactions.3=I -> R ; t*I", "no `season`"),
        ("model.sbml=absent.xml", r"model.sbml \(absent.xml\): no such file"),
        ("schedule.pulses=[{at=0,strenght=1}]", "pulses.0.strenght: unknown key. Did you mean"),
        ("schedule.pulses=[{at=0,strength=-1}]", "schedule.pulses.0: .* 0 or more"),
        ("schedule.rate=-mu", "negative"),
        ("schedule.poisson={frequency=1,strength=1,control='w'}", "unknown control 'w'"),
    ],
)
def test_a_fault_names_the_file_the_place_and_the_cause(override, message):
    with pytest.raises(InputError, match=f"svir.toml: .*{message}"):
        jaxvax.load(SVIR, [override])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\x89PNG\x00\x01", "not a text file"),
        (b"title = 'a'\n[model\n", r"line 2.*\[model"),
        ("title = \u201ca\u201d".encode(), "U.201C"),
        (b"<?xml version='1.0'?>", "this is XML"),
        (b"a = " + b"[" * 5000, "nest|TOML"),
        (b"#" * (MAX_FILE_BYTES + 1), "at most"),
    ],
    ids=range(7),
)
def test_unreadable_files(tmp_path, data, message):
    (tmp_path / "study.toml").write_bytes(data)
    with pytest.raises(InputError, match=message):
        jaxvax.load(tmp_path / "study.toml")


def test_a_folder_is_not_a_study(tmp_path):
    with pytest.raises(InputError, match="a folder"):
        jaxvax.load(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_windows_files(tmp_path, encoding):
    text = SVIR.read_text().replace('"SVIR', '"\u00c9tude').replace("\n", "\r\n")
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    assert jaxvax.load(tmp_path / "study.toml").title.startswith("\u00c9tude")


def test_a_file_pasted_with_its_code_fence(tmp_path):
    (tmp_path / "pasted.toml").write_text(f"```toml\n{SVIR.read_text()}```\n")
    assert jaxvax.load(tmp_path / "pasted.toml").model.parameters["beta"] == 80


def test_a_document_reads_no_files(document):
    with pytest.raises(InputError, match="not stored with this study"):
        study_from_document(document, {"model.sbml": str(SVIR)})


KEYS = """beta N format title model model.infected model.reactions model.reactions.0 model.season
model.breaks model.units parameters initial initial.S definitions.x controls.u controls.u.doses
tables.x schedule schedule.rate schedule.pulses budget budget.period budget.blackout
budget.max_rate budget.max_campaigns robust robust.parameters"""


@QUICK
@given(
    st.dictionaries(
        st.sampled_from(KEYS.split()),
        st.recursive(
            st.none() | st.booleans() | st.floats() | st.integers() | st.text("uSN*1 ", max_size=3),
            lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("u"), inner),
            max_leaves=3,
        ),
        max_size=2,
    )
)
def test_any_override_is_stored_or_refused(document, overrides):
    try:
        study = study_from_document(document, overrides)
    except InputError:
        return
    stored = json.loads(json.dumps(study._document, allow_nan=False))
    assert study_from_document(stored).model._network == study.model._network


def test_an_override_that_nothing_reads_is_refused(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(SVIR.read_text().replace("[parameters]", '[parameters]\nR0 = "beta/gamma"'))
    assert jaxvax.load(study, ["beta=100"]).model.parameters["R0"] == 2
    with pytest.raises(InputError, match="--set R0: nothing in the model depends on it"):
        jaxvax.load(study, ["R0=3"])


def test_fractions_as_initial_counts_are_named():
    with pytest.raises(InputError, match="look like fractions"):
        jaxvax.load(Path(__file__).parent / "fixtures/cases/initial_as_fractions.toml")


SMALL = """
[model]
infected = ["I"]
reactions = ["S + I -> 2 I ; contact*S*I/N", "I -> S ; I"]
[parameters]
N = 100
[definitions]
contact = "2"
"""


@pytest.fixture
def small(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return lambda *overrides: jaxvax.load(tmp_path / "small.toml", overrides)


def test_rates_that_do_not_repeat_need_a_deadline(small):
    fading = "definitions.contact='2*exp(-t/1e9)'"
    with pytest.raises(InputError, match="uses t, through 'contact', but no `season`"):
        small(fading)
    with pytest.raises(InputError, match="through 'contact', is not periodic"):
        small(fading, "model.season=1")
    assert small(fading, "deadline.at=3").deadline == 3


def test_a_study_with_imports_loads(small):
    study = small('model.reactions=["S + I -> 2 I ; contact*S*(I + 1)/N", "I -> S ; I"]')
    with pytest.raises(InputError, match="influx of infected"):
        jaxvax.states(study.model)


def test_the_manual_s_study_in_groups(tmp_path):
    (tmp_path / "study.toml").write_text(blocks(ROOT / "docs" / "study-file.md", "toml")[1])
    model = jaxvax.load(tmp_path / "study.toml", ["size[north]=900"]).model
    assert model.infected == ("I_north", "I_south")
    assert (model.parameters["N"], model.parameters["mixing_north_south"]) == (1900, 0.1)


def test_initial_counts_that_lead_to_extinction_are_noted(small):
    # The infected grow only above 14, and settle at 86.
    bistable = "definitions.contact='8.3*I/N'"
    low, high = (small(bistable, f"initial={{S={100 - i}, I={i}}}").model for i in (5, 50))
    assert "die out by themselves" in jaxvax.states(low).warnings[0]
    assert not jaxvax.states(high).warnings
