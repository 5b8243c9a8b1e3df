import dataclasses
import datetime
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nmix_jax as nm
from nmix_jax.inference.objective.problem import Problem
from nmix_jax.inference.results.estimate import EffectEstimates, Estimate, Quadrature
from nmix_jax.inference.results.result import state_of
from nmix_jax.models.observations import OBSERVATION_TYPES, OBSERVATIONS
from nmix_jax.models.registry import MODELS
from nmix_jax.output.storage import load, save

FIXTURES = Path(__file__).parent / "fixtures"
OPEN = FIXTURES / "format1_open.nmix"
SITES = ["007", "7", "1e3", "NA", "é<b>", "=1+1"]
PAIRS = [("007", "7"), ("NA", "7")]


def made_up(model, survey, **fixed):
    """A fit with arbitrary numbers, none of them a default, which needs no search."""
    problem, rng = Problem.of(model, model.design(survey), fixed), np.random.default_rng(0)
    values = problem.coordinates.coefficients(rng.normal(size=problem.coordinates.size))
    root, none = rng.normal(size=(len(values), 2)), np.empty((0, 2))
    mixed = EffectEstimates(none[:, 0], none, np.empty(0, bool), none[:, 0], none, none)
    search = (True, 5, 9, np.inf, Quadrature(3), 0.25)
    estimate = Estimate(values, root, root[:, :0], mixed, -np.inf, 2, "boundary", ("Hm.",), *search)
    return nm.Fit(problem, estimate)


def table(seasons=(), categories=(), **columns):
    frame = pd.DataFrame({"site": SITES, "x": [1, 3, 2, 5, 4, 8], "y": range(6), "population": 1e4, **columns})
    for key, labels in {"season": seasons, "visit": [1, 2], "category": categories}.items():
        frame = frame.merge(pd.DataFrame({key: labels}), how="cross") if len(labels) else frame
    return frame.assign(count=np.arange(len(frame)) % 2)


def again(result, folder):
    save(result, folder / "kept.nmix")
    return load(folder / "kept.nmix")


def assert_same_survey(survey, loaded):
    pd.testing.assert_frame_equal(loaded.to_frame(), survey.to_frame(), check_exact=True)
    for field in dataclasses.fields(survey):
        one, other = getattr(survey, field.name), getattr(loaded, field.name)
        if isinstance(one, pd.Index):
            pd.testing.assert_index_equal(one, other)
        elif field.name != "frame":
            np.testing.assert_array_equal(one, other, strict=True)


def edited(source, folder, change=lambda record: None, members=()):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(folder / "edited.nmix", "w") as new:
        record = json.loads(old.read("result.json"))
        change(record)
        contents = {name: old.read(name) for name in old.namelist()} | {"result.json": json.dumps(record)}
        for name, content in (contents | dict(members)).items():
            new.writestr(name, content)
    return folder / "edited.nmix"


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_loaded_fit_gives_identical_results(example_fit, tmp_path):
    loaded, new = again(example_fit, tmp_path), {"forest": [0.1, 2.0], "habitat": ["wet", "dry"]}
    assert repr(loaded) == repr(example_fit)
    for result in (
        lambda fit: fit.predict("abundance", new),
        lambda fit: fit.predict("detection"),
        lambda fit: fit.covariance,
        lambda fit: fit.latent(),
        lambda fit: fit.total(),
        lambda fit: fit.simulate(seed=1).to_frame(),
    ):
        pd.testing.assert_frame_equal(result(loaded), result(example_fit), check_exact=True)


def test_every_field_of_an_estimate_is_kept(tmp_path):
    fit = made_up(nm.Closed("~ x"), nm.Survey.from_long(table()), detection=1.0)
    loaded = again(fit, tmp_path)
    np.testing.assert_equal(dataclasses.asdict(state_of(loaded).estimate), dataclasses.asdict(state_of(fit).estimate))
    assert (loaded.fixed, loaded.coef["detection"].item()) == ({"detection": 1.0}, np.inf)


CASES = {
    "Closed": ({"abundance": "~ bs(x, df = 3)", "mixture": "zip", "max_abundance": 40}, {}),
    "Open": ({"dynamics": "ricker", "immigration": "~ 1", "growth": "~ x"}, {"seasons": [1, 2, 4]}),
    "GLMM": ({"mean": "~ scale(x) + offset(y)", "family": "negbin"}, {}),
    "TemporaryEmigration": ({"availability": "~ x"}, {"seasons": [1, 2]}),
    "Multistate": ({"states": ["b", "a"], "misclassification": "~ 1"}, {"seasons": [1, 2], "categories": ["a", "b"]}),
    "StageStructured": ({"stages": {"z": "b", "y": "b", "x": "a"}}, {"seasons": [1, 2], "categories": ["a", "b"]}),
    "Metapopulation": ({"neighbours": PAIRS, "coordinates": ("x", "y"), "max_distance": 9}, {"seasons": [1, 2]}),
    "Epidemic": ({"neighbours": PAIRS, "include_self": False}, {"seasons": [1, 2, 3]}),
}


def assert_same_model(model, frame, folder):
    fit = made_up(model, nm.Survey.from_long(frame))
    loaded = again(fit, folder)
    assert loaded.model == model
    for name in model.quantities():
        pd.testing.assert_frame_equal(loaded.predict(name), fit.predict(name), check_exact=True)


@pytest.mark.filterwarnings("ignore::nmix_jax.FitWarning")
@pytest.mark.parametrize("kind", MODELS.values(), ids=list(MODELS))
def test_every_model_comes_back(kind, tmp_path):
    arguments, layout = CASES[kind.__name__]
    frame = table(**layout)
    assert_same_model(kind(**arguments), frame[frame["visit"] == 1] if kind.__name__ == "Epidemic" else frame, tmp_path)


@pytest.mark.parametrize(
    ("observation", "categories"),
    [
        *((name, ["h01", "h10", "h11"] if name == "histories" else []) for name in OBSERVATIONS),
        (OBSERVATION_TYPES["removal"]([2, 3]), []),
        (OBSERVATION_TYPES["distance"]([0, 10, 25], transect="line", key="hazard", length="x"), [1, 2]),
    ],
)
def test_every_observation_comes_back(observation, categories, tmp_path):
    assert_same_model(nm.Closed(observation=observation), table(categories=categories), tmp_path)


def test_a_survey_keeps_its_labels_and_types(tmp_path):
    days = pd.to_datetime(["2021-05-01", None, "1966-10-14", "2021-05-01", "2021-06-01", "2021-06-02"])
    frame = table(
        seasons=[2019, 2022],
        code=["01", "1", "001", None, "2", "3"],
        cover=pd.Categorical(["z", "a", None, "m", "a", "z"], ["z", "unused", "m", "a"], ordered=True),
        band=pd.cut([1, 2, 3, 4, 5, 6], [0, 2.5, 6]),
        rank=pd.Categorical(pd.array([3, 1, 2, None, 1, 1], "Int64")),
        mixed=pd.Categorical([1, "1", 2.5, datetime.date(2020, 1, 2), None, "True"]),
        month=pd.Categorical(pd.period_range("2020-01", periods=6, freq="M")),
        zoned=pd.Categorical(days.tz_localize("Europe/Oslo")),
        day=days,
        effort=pd.to_timedelta([1, 2, None, 4, 5, 6], "min"),
        wet=pd.array([True, None, False, True, True, False], "boolean"),
        dry=[True, False] * 3,
        empty=np.nan,
        **{"../a b/°C": 0.1 + 0.2},
    )
    frame["visit"] = pd.Categorical(frame["visit"].map({1: "dusk", 2: "dawn"}), ["dusk", "dawn"], ordered=True)
    frame["count"] = frame["count"].where(frame.index != 3)
    survey = nm.Survey.from_long(frame)
    assert list(survey.seasons) == [2019, 2020, 2021, 2022]
    for variant in (survey, survey.select_sites([4, 0, 4, 2])):
        assert_same_survey(variant, again(made_up(nm.Closed(), variant), tmp_path).survey)


def test_dated_seasons_and_resampled_numbered_sites_come_back(tmp_path):
    seasons = pd.to_datetime(["2020-05-01", "2021-05-03"])
    survey = nm.Survey.from_arrays(np.ones((3, 2, 2, 2)), seasons=seasons, categories=["b", "a"])
    for variant in (survey, survey.select_sites([2, 0]), survey.select_sites([1, 1])):
        assert_same_survey(variant, again(made_up(nm.GLMM(), variant), tmp_path).survey)


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.nmix")), ids=lambda path: path.stem)
def test_saving_a_loaded_result_loses_nothing(path, tmp_path):
    first = load(path)
    second = again(first, tmp_path)
    assert repr(second) == repr(first)
    assert_same_survey(first.survey, second.survey)
    pd.testing.assert_frame_equal(second.effects(), first.effects(), check_exact=True)
    pd.testing.assert_frame_equal(second.predict("abundance"), first.predict("abundance"), check_exact=True)


def test_code_of_ones_own_is_refused_and_the_old_file_stays(tmp_path):
    class Mine(nm.Closed):
        pass

    path, survey = tmp_path / "kept.nmix", nm.Survey.from_long(table())
    path.write_text("old")
    with pytest.raises(nm.InputError, match="Mine, a class of your own"):
        save(made_up(Mine(), survey), path)
    odd = nm.Survey.from_long(table(kind=pd.Categorical([1j] * 6)))
    with pytest.raises(nm.InputError, match="column 'kind'"):
        save(made_up(nm.Closed(), odd), path)
    assert path.read_text() == "old"


def test_a_write_that_fails_leaves_the_old_file(example_fit, tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "kept.nmix").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(nm.InputError, match="No space left"):
        save(example_fit, path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.nmix", "old")]


def test_wrong_arguments_are_named(example_fit, tmp_path):
    np.savez(tmp_path / "other.npz", x=[1])
    (tmp_path / "counts.csv").write_text("site,count\n1,2\n")
    for call, message in [
        (lambda: save("fit.nmix", example_fit), "result of fit"),
        (lambda: save(example_fit, None), "file name"),
        (lambda: save(example_fit, tmp_path / "absent" / "fit.nmix"), "does not exist"),
        (lambda: load(tmp_path / "absent.nmix"), "no such file"),
        (lambda: load(tmp_path), "not a file"),
        (lambda: load(tmp_path / "other.npz"), "not a saved fit"),
        (lambda: load(tmp_path / "counts.csv"), "not a saved fit"),
    ]:
        with pytest.raises(nm.InputError, match=message):
            call()


def test_a_cut_or_corrupted_file_is_refused_or_else_unchanged(tmp_path):
    whole, path, expected, refused = OPEN.read_bytes(), tmp_path / "bad.nmix", load(OPEN), 0
    for at in range(0, len(whole), 29):
        path.write_bytes(whole[:at])
        with pytest.raises(nm.InputError, match=r"bad\.nmix"):
            load(path)
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            loaded = load(path)
        except nm.InputError:
            refused += 1
        else:
            assert loaded.covariance.equals(expected.covariance)
            assert loaded.coef.equals(expected.coef)
            assert loaded.survey.frame.equals(expected.survey.frame)
    assert refused > 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record.update(version=99, written_by="9.0"), "format 99, from nmix_jax 9.0.*Upgrade"),
        (lambda record: record["fit"].pop("loglik"), "'loglik' is missing"),
        (lambda record: record["fit"].update(status="fine"), "unknown status"),
        (lambda record: record["fit"].update(coefficients="fit/effects.npy"), "wrong type or shape"),
        (lambda record: record["model"].update(name="os.system"), "does not have"),
        (lambda record: record["model"]["formulas"].update(abundance="~ open('made', 'w')"), "open"),
        (lambda record: record["model"]["formulas"].update(detection="~ visit"), "terms for detection"),
        (lambda record: record["model"]["options"].update(dynamics="trend"), "Cannot load"),
    ],
)
def test_an_edited_record_is_refused(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(nm.InputError, match=message):
        load(edited(OPEN, tmp_path, change))
    assert not Path("made").exists()


def test_fields_from_a_later_release_are_ignored(tmp_path):
    assert load(edited(OPEN, tmp_path, lambda record: record.update(note="new"))).loglik == load(OPEN).loglik


def test_a_pickled_array_is_not_unpickled(tmp_path):
    with pytest.raises(nm.InputError, match="damaged"):
        load(edited(OPEN, tmp_path, members={"fit/coefficients.npy": npy(np.array([1.0] * 4, object))}))


def test_a_design_that_has_changed_is_noticed_and_rounding_is_not(tmp_path):
    fit = made_up(nm.Closed("~ x"), nm.Survey.from_long(table()))
    save(fit, path := tmp_path / "kept.nmix")
    x, member = fit.survey.frame["x"].to_numpy(), f"survey/columns/{fit.survey.frame.columns.get_loc('x')}/values.npy"
    assert load(edited(path, tmp_path, members={member: npy(x * (1 + 1e-12))})).coef.equals(fit.coef)
    for changed in (x * 1.0001, x[::-1]):
        with pytest.raises(nm.InputError, match="terms for abundance no longer match"):
            load(edited(path, tmp_path, members={member: npy(changed)}))
