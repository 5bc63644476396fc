"""All that the package needs to know of a method."""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

from jax import Array

from jaxdoa.arrays.steering import Sensors
from jaxdoa.noise.models import Assumptions
from jaxdoa.noise.whitening import Whitening
from jaxdoa.search.peaks import SEARCHES, Peaks
from jaxdoa.search.plan import Search
from jaxdoa.search.region import Region
from jaxdoa.subspace.fit import Fit
from jaxdoa.subspace.stopping import Stopping


class Plan(NamedTuple):
    """`estimate`'s arguments, checked."""

    method: "Method"
    array: Sensors
    num_sources: int
    search: str
    region: Region
    where: Search
    stopping: Stopping | None
    assumed: Assumptions
    eigensolver: str
    whitening: Whitening | None = None  # Set once the covariances have been whitened by it.

    @property
    def whitener(self) -> Array | None:
        """``(..., M, M)``, through which each trial sees the steering vectors."""
        return self.whitening and self.whitening.whitener


@dataclasses.dataclass(frozen=True, repr=False)
class Method(abc.ABC):
    """A way from covariances to angles. It has no state, so its class names its programs."""

    name: ClassVar[str]
    searches: ClassVar[tuple[str, ...]] = SEARCHES
    options: ClassVar[tuple[str, ...]] = ()
    """The fields of `Assumptions` that a user may set."""
    max_iterations: ClassVar[int | None] = None
    """The default cap; None for a method that takes neither a cap nor a tolerance."""
    is_consistent: ClassVar[bool] = False
    """Whether an exact covariance gives the exact angles, however unequal the noise."""
    keeps_fallback: ClassVar[bool] = False
    """Whether the noise powers that stand in for the paper's are its last word."""
    can_be_padded: ClassVar[bool] = True
    """Whether dead sensors, and repeats of the grid's last point, leave its answers as they are."""

    @abc.abstractmethod
    def run(self, plan: Plan, covariance: Array) -> tuple[Peaks, Fit]:
        """Estimate from a user's batch ``(..., M, M)``."""

    @abc.abstractmethod
    def spectrum(self, plan: Plan, covariance: Array, angles: Array) -> Array:
        """The function whose peaks it reports, at `checked_angles`."""

    def given_noise(self) -> "Method":
        """The method that it becomes once a ``noise_covariance`` has whitened the data."""
        return self

    def searched_array(self, array: Sensors, num_sources: int) -> Sensors:
        """The sensors whose steering vectors it searches."""
        return array

    def can_outnumber_sensors(self, assumed: Assumptions) -> bool:
        """Whether some array of M sensors lets it find M sources or more."""
        return False

    def most_sources(self, searched: Sensors, assumed: Assumptions) -> int:
        """How many it can find, where M - 1 are too few."""
        return searched.num_sensors - 1

    def sources_in_subspace(self, num_sources: int, num_sensors: int) -> int:
        """How many dimensions of R it takes for signal. It needs more live sensors than that."""
        return num_sources

    def check(self, plan: Plan) -> None:  # noqa: B027
        """Refuse a plan that it cannot carry out."""

    def judged_by(self, assumed: Assumptions) -> Assumptions:
        """The model that `assess` should fit to its angles."""
        return assumed

    def __repr__(self) -> str:
        kind = type(self)
        # An address keeps programs off the disk, whose keys describe only the package's own code.
        is_ours = kind.__module__.startswith("jaxdoa.")
        return f"{kind.__module__}.{kind.__qualname__}" if is_ours else object.__repr__(self)
