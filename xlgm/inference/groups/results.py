"""What the Max step returns for each group."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


class Status(IntEnum):
    """Why a group has no estimate. The names are the CF flag meanings."""

    GOOD = 0
    NO_DATA = 1
    TOO_FEW_REPLICATES = 2
    COLLINEAR_COVARIATES = 3
    NO_VARIATION = 4
    NOT_CONVERGED = 5
    IMPROPER_LIKELIHOOD = 6
    TOO_MANY_TIES = 7


@dataclass
class Fits:
    """A mean (groups, P), a covariance (groups, P, P) and a status for each group."""

    mean: np.ndarray
    covariance: np.ndarray
    status: np.ndarray
    #: Where the searched density peaks, if the mean is elsewhere. Unlike the mean, it is always in the support.
    mode: np.ndarray | None = None

    @classmethod
    def empty(cls, groups: int, parameters: int, *, status: Any = Status.NOT_CONVERGED) -> Fits:
        return cls(
            np.full((groups, parameters), np.nan),
            np.full((groups, parameters, parameters), np.nan),
            np.full(groups, status, np.int8),
        )

    @property
    def good(self) -> np.ndarray:
        return self.status == Status.GOOD

    @property
    def peak(self) -> np.ndarray:
        return self.mean if self.mode is None else self.mode

    def __getitem__(self, index: Any) -> Fits:
        mode = None if self.mode is None else self.mode[index]
        return Fits(self.mean[index], self.covariance[index], self.status[index], mode)

    def __setitem__(self, index: Any, other: Fits) -> None:
        if self.mode is not None or other.mode is not None:
            self.mode = self.mean.copy() if self.mode is None else self.mode
            self.mode[index] = other.peak
        self.mean[index], self.covariance[index] = other.mean, other.covariance
        self.status[index] = other.status

    def fail(self, where: np.ndarray, status: Status) -> None:
        """Give a status to those of these groups that have none yet."""
        self.status[where & self.good] = status
