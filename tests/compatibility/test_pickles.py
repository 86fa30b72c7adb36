"""A model that release 0.3.0 pickled, or whose state it saved."""

import pickle
from pathlib import Path

import pytest
import torch
from support import random, unit_bounds

import botorch_qrbdo as qr

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("kind", ["plain", "gradients", "coarse"])
def test_a_pickled_model_and_its_state_predict_as_they_did(kind):
    stored = pickle.loads((FIXTURES / "models_0.3.0.pickle").read_bytes())[kind]
    fresh = qr.fit_kriging(random(5, 2), random(5, 1, seed=1), unit_bounds(2), warp=True)
    fresh.load_state_dict(stored["state"])
    for model in (stored["model"], fresh):
        posterior = model.posterior(stored["X"])
        torch.testing.assert_close(posterior.mean, stored["mean"])
        torch.testing.assert_close(posterior.variance, stored["variance"], rtol=1e-3, atol=1e-12)
