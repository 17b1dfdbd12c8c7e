"""The searches, against refits that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sae_jax as sae
from benchmarks.compilation import watch_compilation
from sae_jax.analysis.selection._candidates import Candidates
from sae_jax.analysis.selection._walk import Walk
from sae_jax.data.formulas import build_design


def table(areas=60, covariates=4, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(areas, covariates))).add_prefix("x")
    extra = {"g": np.arange(areas) % 3, "h": rng.choice(["a", "b"], areas), "v": rng.lognormal(-1, 1, areas)}
    data = pd.concat([data, pd.DataFrame(extra)], axis=1)
    mean = 5 + 2 * data["x0"] - data["x1"] + 2 * (data["g"] == 1)
    return data.assign(y=mean + rng.normal(size=areas) * np.sqrt(0.5 + data["v"]))


DATA = table()
FULL = "y ~ x0 + x1 + x2 + x3 + C(g) + h + x0:C(g)"


def arrays(formula, data=DATA):
    design = build_design(formula, data, data.index.to_numpy())
    return design.matrix, design.response


def squares(x, y, weight=1.0):
    x, y = (x.T * np.sqrt(weight)).T, y * np.sqrt(weight)
    return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)


def likelihood_fit(x, y, v, restricted=False):
    def deviance(a):
        extra = np.linalg.slogdet((x.T / (a + v)) @ x)[1] if restricted else 0
        return np.log(2 * np.pi * (a + v)).sum() + squares(x, y, 1 / (a + v)) + extra

    found = optimize.minimize_scalar(deviance, bounds=(0, 100), options={"xatol": 1e-10})
    return found.x, found.fun


def press(x, y, fold):
    fits = {k: np.linalg.lstsq(x[fold != k], y[fold != k])[0] for k in set(fold)}
    return sum(np.sum((y - x @ beta)[fold == k] ** 2) for k, beta in fits.items())


def neighbours(candidates, walk):
    for term in np.flatnonzero(walk.allowed):
        yield term, candidates.result("", walk.chosen ^ {term}, None).formula


@pytest.mark.parametrize("kind", ["ordinary", "cv", "ml"])
def test_the_score_of_every_move_equals_a_refit(kind):
    candidates, fold = Candidates(FULL, DATA, (), {"variance": "v"}), np.arange(60) % 5
    walk = Walk(candidates, candidates.forced, kind, fold)
    for name in ["x0", "C(g)", "x2", "x0:C(g)", "x2"]:
        walk.toggle(candidates.names.index(name))
        assert walk.allowed.sum() >= 5
        for term, formula in neighbours(candidates, walk):
            x, y = arrays(formula)
            assert walk.size[term] == x.shape[1]
            expected = press(x, y, fold) if kind == "cv" else squares(x, y)
            if kind == "ml":
                area_variance, expected = likelihood_fit(x, y, DATA["v"].to_numpy())
                assert_allclose(walk.area_variance[term], area_variance, atol=1e-5)
            assert_allclose(walk.loss[term], expected, rtol=1e-8)
    assert not walk.allowed[[candidates.names.index(name) for name in ("x0", "C(g)")]].any()


@pytest.mark.parametrize("right", ["0 + C(g) + h + x0", "x0:C(g) + x0:h + C(g):h", "bs(x0, df=4) * h"])
def test_terms_are_recoded_as_their_neighbours_come_and_go(right):
    candidates = Candidates(f"y ~ {right}", DATA, (), {"variance": "v"})
    walk = Walk(candidates, candidates.forced, "ordinary")
    for added in candidates.free:
        walk.toggle(added)
        assert walk.allowed.any()
        for term, formula in neighbours(candidates, walk):
            x, y = arrays(formula)
            assert walk.size[term] == x.shape[1]
            assert_allclose(walk.squares[term], squares(x, y), rtol=1e-9)


def test_backward_elimination_refits_by_reml_at_each_step():
    found = sae.selection.backward(sae.FayHerriot(FULL, DATA, variance="v"), keep="x3")
    terms, v = FULL[4:].split(" + "), DATA["v"].to_numpy()
    for row in found.path[1:].itertuples():
        x, y = arrays("y ~ " + " + ".join(terms))
        weight = 1 / (likelihood_fit(x, y, v, restricted=True)[0] + v)
        terms.remove(row.term)
        smaller = arrays("y ~ " + " + ".join(terms))[0]
        assert_allclose(row.f * row.df, squares(smaller, y, weight) - squares(x, y, weight), rtol=1e-5)
        assert_allclose(row.area_variance, likelihood_fit(smaller, y, v, restricted=True)[0], rtol=1e-5)
        assert row.p_value >= 2 * stats.t.sf(2, 60 - x.shape[1])
    assert {"x0", "x1", "x3", "C(g)"} <= set(found.terms) == set(terms) and len(found.path) > 2
    assert found.formula in repr(found) and found.correlated.empty


def test_backward_elimination_flags_a_correlated_pair():
    data = DATA.assign(x1=DATA["x0"] + 0.1 * DATA["x1"])
    pairs = sae.selection.backward(FULL, data, variance="v", keep="x0").correlated
    assert pairs[["first", "second", "weaker"]].to_numpy().tolist() == [["x0", "x1", "x1"]]
    assert_allclose(pairs["correlation"], data["x0"].corr(data["x1"]))


@pytest.mark.parametrize("criterion", ["aic", "bic", "f", "adjusted_r2", "cv"])
def test_stepwise_finds_the_true_terms_and_reports_their_score(criterion):
    found = sae.selection.stepwise(FULL, DATA, variance="v", criterion=criterion)
    assert {"x0", "x1", "C(g)"} <= set(found.terms) and len(found.terms) < 7
    (x, y), last = arrays(found.formula), found.path.iloc[-1]
    size, deviance, full = x.shape[1], likelihood_fit(x, y, DATA["v"].to_numpy())[1], arrays(FULL)[0]
    expected = {
        "aic": deviance + 2 * (size + 1),
        "bic": deviance + np.log(60) * (size + 1),
        "adjusted_r2": 1 - squares(x, y) / (60 - size) / y.var(ddof=1),
        "cp": squares(x, y) / squares(full, y) * (60 - full.shape[1]) - 60 + 2 * size,
        "press": press(x, y, np.arange(60) % 5),
    }
    for name in expected.keys() & set(last.index):
        assert_allclose(last[name], expected[name], rtol=1e-8)
    if criterion == "f":
        first = found.path.iloc[1]
        assert_allclose(first["p_value"], stats.pearsonr(DATA[first["term"]], y).pvalue, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["bic", "f"])
def test_a_proxy_leaves_once_its_parts_are_in(criterion):
    data = DATA.assign(x2=DATA["x0"] + DATA["x1"] + 0.8 * DATA["x2"])
    data["y"] = data["x0"] + data["x1"] + 0.01 * table(seed=1)["x0"]
    levels = {"enter": 0.01} if criterion == "f" else {}
    found = sae.selection.stepwise(FULL, data.assign(v=1e-4), variance="v", criterion=criterion, **levels)
    assert found.path.loc[found.path["term"] == "x2", "action"].tolist() == ["add", "drop"]


@pytest.mark.filterwarnings("ignore:.*no direct estimate")
def test_the_screen_uses_the_models_scale_and_areas():
    data = DATA.assign(y=np.exp(DATA["y"]).mask(DATA.index < 5), cv=0.1, twin=-DATA["x0"], flat=3.0)
    found = sae.selection.screen(
        "y ~ x0 + twin + flat + x2 + C(g)", data, cv="cv", transform="log", keep="x2"
    )
    path, used = found.path.set_index("term"), DATA[5:]
    r = used["x0"].corr(used["y"])
    assert_allclose(path.loc[["x0", "twin"], "correlation"], [r, -r])
    assert_allclose(path.loc["x0", "p_value"], 2 * stats.norm.sf(np.arctanh(r) * np.sqrt(52)))
    assert_allclose(
        path.loc["C(g)", "p_value"], stats.f_oneway(*(y for _, y in used.groupby("g")["y"])).pvalue
    )
    assert sorted(path["reason"][["x0", "twin"]]) == ["correlated", "redundant"]
    assert path["reason"][["flat", "x2"]].tolist() == ["constant", "forced"]


def test_awkward_names_survive_in_the_formula():
    data = DATA.rename(columns={"y": "rate %", "x0": "a:b", "x1": "class", "g": "my group"})
    formula = "`rate %` ~ 0 + `a:b` + `class` + C(`my group`) + {x2 + 1} + exp(`a:b`):h"
    keep = ["a:b", "`class`", "C(`my group`)", "{x2 + 1}", "h:exp(`a:b`)"]
    found = sae.selection.screen(formula, data, variance="v", keep=keep)
    assert_allclose(arrays(found.formula, data)[0], arrays(formula, data)[0])


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("search", ["backward", "screen", "stepwise"])
def test_more_candidates_than_areas_give_a_formula_that_builds(search):
    data = table(30, 40).assign(x2=lambda d: d["x0"] + d["x1"], x3=1.0)
    formula = "y ~ " + " + ".join(f"x{i}" for i in range(40))
    found = getattr(sae.selection, search)(formula, data, variance="v")
    assert "x0" in found.terms and "x3" not in found.terms
    sae.FayHerriot(found.formula, data, variance="v")


def test_backward_elimination_names_what_it_cannot_start_with():
    with pytest.warns(sae.InputWarning, match="starts without x2"):
        found = sae.selection.backward(FULL, DATA.assign(x2=DATA["x0"] - DATA["x1"]), variance="v")
    assert "x2" not in found.terms and len(found.warnings) == 1


def test_a_search_of_ardillys_size_compiles_once():
    data, formula = table(348, 275), "y ~ " + " + ".join(f"x{i}" for i in range(275))
    with watch_compilation() as compilation:
        found = sae.selection.stepwise(formula, data, variance="v", criterion="bic")
    assert compilation.programs == 1 and len(found.path) > 3
    x, y = arrays(found.formula, data)
    deviance = likelihood_fit(x, y, data["v"].to_numpy())[1]
    assert_allclose(found.path["bic"].iloc[-1], deviance + np.log(348) * (x.shape[1] + 1), rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "x9"}, "x9"),
        ({"criterion": "AIC"}, "Did you mean 'aic'"),
        ({"folds": 3}, "needs criterion='cv'"),
        ({"criterion": "f", "stay": 0.1}, "at least enter"),
        ({"criterion": "cv", "folds": "g", "keep": "C(g)"}, "held out"),
        ({"sampling_variance": "ycm", "degrees": 9}, "without MCMC"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.selection.stepwise(FULL, DATA, variance="v", **options)
