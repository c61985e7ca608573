"""The arguments of a fit that say how to compute, and the surfaces of θ that are evaluated under them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..errors import InputError, require_choice
from ..inference.theta.surface import Surface, ThetaProblem
from ..parallel import Workers
from ..posterior.arguments import check_count
from ..solvers.interface import PseudoObservations
from ..solvers.plan import require_solver
from ..storage.record import Record


@dataclass(frozen=True)
class Options:
    """How to compute, as opposed to what."""

    integration: Any = "auto"
    solver: str = "auto"
    seed: int = 0
    progress: bool | None = None
    method: str = "auto"

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("auto", "laplace", "ep", "nested"))
        require_solver(self.solver)
        check_count("seed", self.seed, 0)
        if self.solver == "iterative":
            self.require_iterable("solver='iterative'")

    def record(self) -> Record:
        return Record(
            "options",
            method=self.method,
            integration=self.integration,
            solver=self.solver,
            seed=self.seed,
            progress=self.progress,
        )

    @classmethod
    def from_record(cls, record: Record) -> Options:
        return cls(
            record["integration"], record["solver"], record["seed"], record["progress"], record["method"]
        )

    def require_iterable(self, subject: str) -> None:
        """Refuse what needs exact variances or log determinants."""
        if self.method in ("ep", "nested"):
            raise InputError(
                f"{subject} cannot run method={self.method!r}, which needs exact variances. Use "
                "method='laplace', or solver='direct' on a lattice that fits in memory."
            )
        if not isinstance(self.integration, str) or self.integration not in ("auto", "mode"):
            raise InputError(
                f"{subject} has no log determinants to weigh values of θ with. Use integration='auto' or "
                "'mode', or solver='direct' on a lattice that fits in memory."
            )

    def surface(self, problem: ThetaProblem, start: PseudoObservations | None) -> Surface:
        workers = Workers(problem, seconds=problem.seconds, label="Fitting", progress=self.progress)
        return Surface(workers, start)
