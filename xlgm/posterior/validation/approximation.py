"""How far Laplace's approximation lies from the posterior, for a fit that is already made."""

from __future__ import annotations

from ...inference.latent.refine import LaplaceError, measure_error
from ...inference.theta.mode import Mode
from ...parallel.tasks import single_threaded_blas
from ..fitted import Part


def laplace_error(part: Part, with_theta: bool) -> LaplaceError:
    theta, start = part.integrated.theta, part.likeliest.pseudo
    with single_threaded_blas():
        return measure_error(part.problem, Mode(theta.mode, 0.0, theta.axes, True), start, with_theta)[0]
