"""The optimiser's parts, and its objective for a gradient alone, on log posteriors in closed form."""

import numpy as np
import pytest

from xlgm.errors import NumericalError
from xlgm.inference.latent.method import Given
from xlgm.inference.theta import sampled_gradient
from xlgm.inference.theta.optimiser import LocalQuadratic, bfgs_update, trust_region_step
from xlgm.inference.theta.surface import ThetaProblem

CURVATURE = np.array([[40.0, 12.0], [12.0, 9.0]])
LOCAL = LocalQuadratic(np.zeros(2), np.array([30.0, -20.0]), CURVATURE, np.zeros(2))


def test_a_step_is_newtons_unless_it_would_leave_the_trust_region():
    newton = np.linalg.solve(CURVATURE, LOCAL.gradient)
    np.testing.assert_allclose(trust_region_step(LOCAL, 100, 2), newton)
    damped = trust_region_step(LOCAL, 1, 2)
    assert 0.5 < np.linalg.norm(damped) <= 1 and damped @ LOCAL.gradient > 0


def test_an_update_meets_the_secant_condition_or_is_refused():
    step, change = np.array([0.1, -0.2]), np.array([2.0, -1.0])
    updated = bfgs_update(LOCAL, step, LOCAL.gradient - change, 0.2)
    np.testing.assert_allclose(updated.curvature @ step, change)
    assert LOCAL.is_measured and not updated.is_measured
    assert bfgs_update(LOCAL, step, LOCAL.gradient - 0.01 * change, 0.2) is None
    assert bfgs_update(LOCAL, step, None, 0.2) is None


def test_a_gradient_alone_finds_the_mode_past_points_that_fail(monkeypatch):
    failures = []

    def gradient_at(problem, z, start):
        if z[0] > 0.3:
            failures.append(z)
            raise NumericalError("It overflowed.")
        return 50 * (1 - np.exp(3 * z)), None

    monkeypatch.setattr(sampled_gradient, "gradient_at", gradient_at)
    monkeypatch.setattr(sampled_gradient, "with_draws", lambda problem, seed, stream: problem)
    problem = ThetaProblem(None, Given(None, 0.0), None)
    mode, check = sampled_gradient.find_sampled_mode(problem, np.array([-1.6]), None, 0)
    assert failures and mode.converged and check.error < 0.5
    assert mode.point == pytest.approx(0, abs=1e-3)
    assert mode.axes.item() == pytest.approx(150**-0.5, rel=0.1)
