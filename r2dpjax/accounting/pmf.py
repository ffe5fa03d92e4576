"""A dp_accounting distribution that charges the rounding of its own composition."""

from dp_accounting.pld.pld_pmf import DensePLDPmf

FOURIER_ROUNDING = 2e-15
"""What each use adds to δ. A transform is rounded to about 1e-16 of the total probability, and
its k-th power has k times that error, in either direction."""


class ChargedPmf(DensePLDPmf):
    """Counts the error that a convolution can have as a mass at infinite loss."""

    def compose(self, other: DensePLDPmf, tail_mass_truncation: float = 0) -> "ChargedPmf":
        return _charged(super().compose(other, tail_mass_truncation), 2)

    def self_compose(self, num_times: int, tail_mass_truncation: float = 1e-15) -> "ChargedPmf":
        return _charged(super().self_compose(num_times, tail_mass_truncation), num_times)


def _charged(pmf: DensePLDPmf, uses: int) -> ChargedPmf:
    infinite = min(pmf._infinity_mass + uses * FOURIER_ROUNDING, 1.0)
    return ChargedPmf(pmf._discretization, pmf._lower_loss, pmf._probs, infinite, True)
