import math

import numpy as np
import pytest
from scipy import stats

from curb_agents.diagnostics.intervals import Estimate, estimate
from curb_benchmarks import text
from curb_benchmarks.analysis import claims
from curb_benchmarks.analysis.results import quantile


def test_intervals_and_the_rule_for_claims():
    values = [0.1, 0.5, 0.2, 0.9]
    assert estimate(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    found = Estimate(0.2, 0.1, 0.3)
    verdicts = [claims.verdict(found, *span) for span in ((0, 0.4), (0.2, math.inf), (-1, 0))]
    assert verdicts == ["holds", "partly", "does not hold"]


def test_a_negative_figure_gets_no_apostrophe_but_a_formula_does():
    assert [text.cell(each) for each in ("-0.0652 ± 0.2431", "-0.5", "-1+A1")] == [
        "-0.0652 ± 0.2431",
        "-0.5",
        "'-1+A1",
    ]


def test_a_medians_interval_is_the_textbooks():
    """Of 20 values, the 6th and the 15th enclose the median with 95.9% confidence."""
    assert quantile(np.arange(1.0, 21.0), 0.5) == (10.5, 6, 15)
    assert claims.verdict(quantile(np.arange(3.0), 0.5), 0, 9) == "too few seeds"
