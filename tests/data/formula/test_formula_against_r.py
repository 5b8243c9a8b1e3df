"""Design matrices against those of R 4.2's `model.matrix`, for a small made-up table."""

import numpy as np
import pandas as pd
import pytest

from nmix_jax.data.formula.encoding import encode
from nmix_jax.data.formula.parse import parse_formula

FITTED = pd.DataFrame(
    {
        "x": [0.5, 1.5, -1, 2.5, 4, 3, 5.5, 2, 0, 4.5],
        "z": [1, 4, 2, 9, 3, 7, 5, 6, 8, 12],
        "h": ["wet", "dry", "mid", "wet", "dry", "mid", "wet", "dry", "mid", "dry"],
        "g": [True, False, True, False, True, False, True, False, False, True],
    }
)
NEW = pd.DataFrame({"x": [-2, 7], "z": [4, 15], "h": ["wet", "dry"], "g": [False, True]})

# Column names, then `1:10 %*% X` for the fitted table and `1:2 %*% X` for the new one, which lies beyond it.
# R does not keep the levels inside as.numeric(), so that case's new rows are coded from the fitted levels.
CASES = {
    "x * h": (
        ["(Intercept)", "x", "hmid", "hwet", "x:hmid", "x:hwet"],
        [55, 148, 18, 12, 15, 49],
        [3, 12, 0, 1, 0, -2],
    ),
    "0 + h + g": (["hdry", "hmid", "hwet", "gTRUE"], [25, 18, 12, 26], [2, 0, 1, 2]),
    "0 + x:h + g": (
        ["gFALSE", "gTRUE", "x:hdry", "x:hmid", "x:hwet"],
        [29, 26, 84, 15, 49],
        [1, 2, 14, 0, -2],
    ),
    "h:g + x - 1": (
        ["x", "hdry:gFALSE", "hmid:gFALSE", "hwet:gFALSE", "hdry:gTRUE", "hmid:gTRUE", "hwet:gTRUE"],
        [148, 10, 15, 4, 15, 3, 8],
        [12, 0, 0, 1, 2, 0, 0],
    ),
    "h/x": (
        ["(Intercept)", "hmid", "hwet", "hdry:x", "hmid:x", "hwet:x"],
        [55, 18, 12, 84, 15, 49],
        [3, 0, 1, 14, 0, -2],
    ),
    "x + x:h": (["(Intercept)", "x", "x:hmid", "x:hwet"], [55, 148, 15, 49], [3, 12, 0, -2]),
    "(x + z + g)^2 - z:g": (
        ["(Intercept)", "x", "z", "gTRUE", "x:z", "x:gTRUE"],
        [55, 148, 383, 26, 1111, 101],
        [3, 12, 34, 2, 202, 14],
    ),
    "I(x^2) + I(-z^2) + I(2^-x^2)": (
        ["(Intercept)", "I(x^2)", "I(-z^2)", "I(2^-x^2)"],
        [55, 613, -3187, 12.3257037],
        [3, 102, -466, 0.0625],
    ),
    'I(x > 2 & !(h == "wet")) + I(z %% 2)': (
        ["(Intercept)", 'I(x > 2 & !(h == "wet"))TRUE', "I(z%%2)"],
        [55, 21, 23],
        [3, 2, 2],
    ),
    'I(h %in% c("dry", "wet")):x': (
        ["(Intercept)", 'I(h %in% c("dry", "wet"))FALSE:x', 'I(h %in% c("dry", "wet"))TRUE:x'],
        [55, 15, 133],
        [3, 0, 12],
    ),
    "ifelse(z >= 4, log(z, base = 2), sin(2 * pi * x))": (
        ["(Intercept)", "ifelse(z >= 4, log(z, base = 2), sin(2 * pi * x))"],
        [55, 133.306651],
        [3, 9.81378119],
    ),
    'factor(z > 3) + relevel(factor(h), ref = "wet")': (
        [
            "(Intercept)",
            "factor(z > 3)TRUE",
            'relevel(factor(h), ref = "wet")dry',
            'relevel(factor(h), ref = "wet")mid',
        ],
        [55, 46, 25, 18],
        [3, 3, 2, 0],
    ),
    "as.numeric(factor(h))": (["(Intercept)", "as.numeric(factor(h))"], [55, 97], [3, 5]),
    "scale(x) + scale(z, center = FALSE)": (
        ["(Intercept)", "scale(x)", "scale(z, center = FALSE)"],
        [55, 11.7057367, 55.4742427],
        [3, 2.53423166, 4.92460641],
    ),
    "poly(x, 3)": (
        ["(Intercept)", "poly(x, 3)1", "poly(x, 3)2", "poly(x, 3)3"],
        [55, 3.90191224, 1.08108342, -0.605038285],
        [3, 0.844743886, 4.29106956, 4.65761389],
    ),
    "poly(z, 2, raw = TRUE)": (
        ["(Intercept)", "poly(z, 2, raw = TRUE)1", "poly(z, 2, raw = TRUE)2"],
        [55, 383, 3187],
        [3, 34, 466],
    ),
    "bs(x, df = 4)": (
        ["(Intercept)", "bs(x, df = 4)1", "bs(x, df = 4)2", "bs(x, df = 4)3", "bs(x, df = 4)4"],
        [55, 10.5689577, 12.830223, 14.2558034, 11.1743286],
        [3, -1.44924898, 1.00682749, -5.03777879, 6.24396905],
    ),
    "bs(x, knots = c(1, 3), degree = 2)": (
        [
            "(Intercept)",
            "bs(x, knots = c(1, 3), degree = 2)1",
            "bs(x, knots = c(1, 3), degree = 2)2",
            "bs(x, knots = c(1, 3), degree = 2)3",
            "bs(x, knots = c(1, 3), degree = 2)4",
        ],
        [55, 7.96875, 16.9965278, 13.3222222, 11.4],
        [3, -1.375, 0.525, -3.52, 5.12],
    ),
    "ns(x, 3)": (
        ["(Intercept)", "ns(x, 3)1", "ns(x, 3)2", "ns(x, 3)3"],
        [55, 9.4291278, 20.8792677, 2.13519423],
        [3, -1.64109943, 0.66685852, 2.97424091],
    ),
    "0 + ns(z, knots = 4, intercept = TRUE, Boundary.knots = c(2, 8))": (
        [
            "ns(z, knots = 4, intercept = TRUE, Boundary.knots = c(2, 8))1",
            "ns(z, knots = 4, intercept = TRUE, Boundary.knots = c(2, 8))2",
            "ns(z, knots = 4, intercept = TRUE, Boundary.knots = c(2, 8))3",
        ],
        [-11.0098577, 23.0956358, 31.6967852],
        [-4.14128129, 1.44263953, 5.40108295],
    ),
    "cut(z, c(0, 4, 8, Inf))": (
        ["(Intercept)", "cut(z, c(0, 4, 8, Inf))(4,8]", "cut(z, c(0, 4, 8, Inf))(8,Inf]"],
        [55, 30, 14],
        [3, 0, 2],
    ),
    "cut(z, c(1, 4, 15), right = FALSE, include.lowest = TRUE)": (
        ["(Intercept)", "cut(z, c(1, 4, 15), right = FALSE, include.lowest = TRUE)[4,15]"],
        [55, 46],
        [3, 3],
    ),
    'cut(x, breaks = seq(-5, 10, by = 5), labels = c("low", "mid", "high"))': (
        [
            "(Intercept)",
            'cut(x, breaks = seq(-5, 10, by = 5), labels = c("low", "mid", "high"))mid',
            'cut(x, breaks = seq(-5, 10, by = 5), labels = c("low", "mid", "high"))high',
        ],
        [55, 36, 7],
        [3, 0, 2],
    ),
    "cut(z, c(0, 4, 8, 20), labels = FALSE)": (
        ["(Intercept)", "cut(z, c(0, 4, 8, 20), labels = FALSE)"],
        [55, 113],
        [3, 7],
    ),
    "cut(z / 3, c(0, 4 / 3, 2.123456, 1000))": (
        [
            "(Intercept)",
            "cut(z/3, c(0, 4/3, 2.123456, 1000))(1.33,2.12]",
            "cut(z/3, c(0, 4/3, 2.123456, 1000))(2.12,1e+03]",
        ],
        [55, 15, 29],
        [3, 0, 2],
    ),
    "interaction(h, g)": (
        [
            "(Intercept)",
            "interaction(h, g)mid.FALSE",
            "interaction(h, g)wet.FALSE",
            "interaction(h, g)dry.TRUE",
            "interaction(h, g)mid.TRUE",
            "interaction(h, g)wet.TRUE",
        ],
        [55, 15, 4, 15, 3, 8],
        [3, 0, 1, 2, 0, 0],
    ),
    'interaction(h, g, sep = "_")': (
        [
            "(Intercept)",
            'interaction(h, g, sep = "_")mid_FALSE',
            'interaction(h, g, sep = "_")wet_FALSE',
            'interaction(h, g, sep = "_")dry_TRUE',
            'interaction(h, g, sep = "_")mid_TRUE',
            'interaction(h, g, sep = "_")wet_TRUE',
        ],
        [55, 15, 4, 15, 3, 8],
        [3, 0, 1, 2, 0, 0],
    ),
    'ordered(h, levels = c("dry", "mid", "wet")) * x': (
        [
            "(Intercept)",
            'ordered(h, levels = c("dry", "mid", "wet")).L',
            'ordered(h, levels = c("dry", "mid", "wet")).Q',
            "x",
            'ordered(h, levels = c("dry", "mid", "wet")).L:x',
            'ordered(h, levels = c("dry", "mid", "wet")).Q:x',
        ],
        [55, -9.192388155, 0.4082482905, 148, -24.74873734, 42.04957392],
        [3, -0.7071067812, 1.224744871, 12, -11.3137085, 4.898979486],
    ),
    "0 + ordered(h)": (["ordered(h)dry", "ordered(h)mid", "ordered(h)wet"], [25, 18, 12], [2, 0, 1]),
    "ordered(z %% 5)": (
        ["(Intercept)", "ordered(z%%5).L", "ordered(z%%5).Q", "ordered(z%%5).C", "ordered(z%%5)^4"],
        [55, 0.9486832981, -9.354143467, -3.478505426, 4.183300133],
        [3, -0.632455532, 1.603567451, -0.316227766, 0.3585685828],
    ),
    'factor(h, labels = c("D", "M", "W"))': (
        ["(Intercept)", 'factor(h, labels = c("D", "M", "W"))M', 'factor(h, labels = c("D", "M", "W"))W'],
        [55, 18, 12],
        [3, 0, 1],
    ),
    'factor(g, labels = "k")': (["(Intercept)", 'factor(g, labels = "k")k2'], [55, 26], [3, 2]),
    'factor(h, levels = c("wet", "mid", "dry"), labels = c("a", "b", "a"))': (
        ["(Intercept)", 'factor(h, levels = c("wet", "mid", "dry"), labels = c("a", "b", "a"))b'],
        [55, 18],
        [3, 0],
    ),
    "as.vector(z) + qlogis(z / 20) + plogis(x)": (
        ["(Intercept)", "as.vector(z)", "qlogis(z/20)", "plogis(x)"],
        [55, 383, -39.56182854, 45.79452977],
        [3, 34, 0.8109302162, 2.11738082],
    ),
    "ns(x, knots = quantile(x, c(0.3, 0.6)))": (
        [
            "(Intercept)",
            "ns(x, knots = quantile(x, c(0.3, 0.6)))1",
            "ns(x, knots = quantile(x, c(0.3, 0.6)))2",
            "ns(x, knots = quantile(x, c(0.3, 0.6)))3",
        ],
        [55, 9.466017283, 20.96513258, 3.264015365],
        [3, -1.498487454, 0.585450329, 2.913037125],
    ),
    "bs(z, knots = quantile(z, probs = 0.4), degree = 1)": (
        [
            "(Intercept)",
            "bs(z, knots = quantile(z, probs = 0.4), degree = 1)1",
            "bs(z, knots = quantile(z, probs = 0.4), degree = 1)2",
        ],
        [55, 28.92642643, 20.35135135],
        [3, 0.02252252252, 2.810810811],
    ),
}


@pytest.mark.parametrize("text", CASES)
def test_columns_match_r(text):
    names, fitted, new = CASES[text]
    encoding, matrix, _ = encode(parse_formula(text, "abundance"), FITTED)
    assert list(encoding.terms) == names
    np.testing.assert_allclose(np.arange(1, 11) @ matrix, fitted, rtol=1e-8)
    np.testing.assert_allclose([1, 2] @ encoding.apply(NEW)[0], new, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("text", CASES)
def test_one_row_is_encoded_as_it_was_in_the_fit(text):
    encoding, matrix, _ = encode(parse_formula(text, "abundance"), FITTED)
    np.testing.assert_allclose(encoding.apply(FITTED.iloc[[3]])[0], matrix[[3]], atol=1e-13)


@pytest.mark.parametrize(
    ("text", "names", "sizes"),
    [
        ("cut(x, 3)", ["(-1.01,1.17]", "(1.17,3.33]", "(3.33,5.51]"], [3, 4, 3]),
        (
            "cut(z, quantile(z), include.lowest = TRUE)",
            ["[1,3.25]", "(3.25,5.5]", "(5.5,7.75]", "(7.75,12]"],
            [3, 2, 2, 3],
        ),
    ],
)
def test_breaks_from_the_data_match_r_and_are_kept(text, names, sizes):
    encoding, matrix, _ = encode(parse_formula(f"0 + {text}", "abundance"), FITTED)
    assert (list(encoding.terms), matrix.sum(0).tolist()) == ([text + name for name in names], sizes)
    np.testing.assert_array_equal(encoding.apply(FITTED[:3])[0], matrix[:3])


@pytest.mark.parametrize(
    ("text", "absent", "kept"),
    [
        ("h * g", "h == 'mid' and g", {"(Intercept)": 5, "hmid": 2.5, "hwet": 4, "gTRUE": 2.5, "hwet:gTRUE": -8.5}),
        (
            "h * g",
            "h == 'dry' and not g",
            {"(Intercept)": 13.5, "hmid": -6, "hwet": -4.5, "gTRUE": -6, "hmid:gTRUE": 0.5},
        ),
        (
            "h:g",
            "h == 'mid' and g",
            {"(Intercept)": 3, "hdry:gFALSE": 2, "hmid:gFALSE": 4.5, "hwet:gFALSE": 6, "hdry:gTRUE": 4.5},
        ),
    ],
)
def test_an_empty_cell_drops_the_columns_that_lm_does(text, absent, kept):
    empty = FITTED.eval(absent).to_numpy()
    encoding, matrix, _ = encode(parse_formula(text, "abundance"), FITTED[~empty])
    assert list(encoding.terms) == list(kept)
    np.testing.assert_allclose(np.linalg.lstsq(matrix, FITTED["z"][~empty])[0], list(kept.values()))
    np.testing.assert_array_equal(np.isnan(encoding.apply(FITTED)[0]).any(1), empty)
