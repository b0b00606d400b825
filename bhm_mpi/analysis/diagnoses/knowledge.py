"""Warnings that the data contradict what the user has said of the function."""

from collections.abc import Iterator

from scipy import special

from bhm_mpi.analysis.results.estimate import Estimate
from bhm_mpi.analysis.results.fit import Fit
from bhm_mpi.analysis.results.records import details_of
from bhm_mpi.data.histogram.axes import in_words
from bhm_mpi.errors import Objection

_MISSED = 4.0  # errors
_ASYMMETRY_CHANCE = 1e-5  # at each of the places that are tested


def about_knowledge(fit: Fit) -> Iterator[str]:
    details = details_of(fit)
    for miss in (one for one in details.misses if one.sigmas > _MISSED):
        yield Objection(
            f'the data contradict the condition "{miss.condition.text}" by '
            f"{miss.sigmas:.3g} errors: they give {Estimate(miss.value, miss.error)}, and it asks "
            f"for {miss.condition.value:g}. Check the normalisation, the sign and any other "
            "conditions" + ". The fit leaves it out" * (not miss.is_imposed)
        )
    dof = fit.streams.count - 1 if fit.streams.bin_errors == "streams" else 1e6
    if (found := details.asymmetry) and found.sigmas > -special.stdtrit(
        max(dof, 15), _ASYMMETRY_CHANCE / 2
    ):
        yield Objection(
            f"the data break the symmetry, by {found.sigmas:.3g} errors near "
            f"{in_words(details.curve.axis, found.place)}. Either the function is not symmetric "
            "about the middle of the domain, or the chains have not converged"
        )
