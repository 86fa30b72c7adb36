"""Studies that were stored with laws and copulas that are now mended."""

import shutil
from pathlib import Path

import pytest
import torch
from flawed_laws import pair
from scipy import stats

import botorch_qrbdo as qr

UNIT = qr.Normal(mean=0, std=1)


@pytest.mark.parametrize(
    ("name", "law", "copulas"),
    [
        ("saturating_copula", UNIT, {("x", "y"): pair("bb7", 6, 10)}),
        ("float32_law", qr.Truncated(torch.distributions.Gumbel(1000.0, 100.0), lower=900), None),
        ("slow_law", stats.exponnorm(2), None),
    ],
)
def test_a_study_from_before_its_law_was_mended_opens_whole(name, law, copulas, tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / f"study_v3_{name}.jsonl", tmp_path)
    limit = {"g": qr.Constraint(upper=3.0)}
    with qr.Study(
        qr.Problem(environment={"x": UNIT, "y": law}, constraints=limit, copulas=copulas), path=path
    ) as study:
        assert study.n_calls == 7
