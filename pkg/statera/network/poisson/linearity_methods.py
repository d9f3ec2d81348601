"""The linearity tests as methods of a fitted PNAR."""

from __future__ import annotations

from abc import ABC, abstractmethod

from statera._core.errors import InputError
from statera._core.seeds import Seed
from statera.network.poisson.fit.fitting import Fitted, is_plain
from statera.network.poisson.linearity import tests as linearity
from statera.network.poisson.linearity.results import LinearityTest


class LinearityTests(ABC):
    """Score tests of the plain linear model. They hold under overdispersion too."""

    converged: bool

    @abstractmethod
    def _fitted(self) -> Fitted: ...

    def _null(self) -> Fitted:
        fit = self._fitted()
        if fit.spec.logarithmic:
            raise InputError('Linearity tests start from the linear model; use link="identity".')
        if not is_plain(fit.data, fit.spec):
            raise InputError(
                "Linearity tests start from the linear Poisson model with at most covariates. Test "
                "that model, or fit this one with nonlinear= and compare the QIC."
            )
        if not self.converged:
            raise InputError("The fit did not converge, so its linearity cannot be tested.")
        return fit

    def test_intercept_drift(
        self, delay: int = 1, *, one_sided: bool = False, second_derivative: bool = True
    ) -> LinearityTest:
        """Test linearity against an intercept of beta0 / (1 + X[t - delay]) ** gamma.

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        one_sided : bool
            Test against gamma > 0 only. By default the p-value is the chi-square tail, as in R.
        second_derivative : bool
            Keep the intensity's second derivative in the information, as R does. That term has
            mean zero under linearity, and on short series its noise makes the test conservative.
        """
        return linearity.intercept_drift(self._null(), delay, one_sided, second_derivative)

    def test_smooth_transition(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_grid: int = 100,
        n_boot: int = 499,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinearityTest:
        """Test linearity against network effects that fade as exp(-gamma X[t - delay] ** 2).

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        gamma_range : (float, float), optional
            By default, where that factor is 0.9 and 0.1 at the overall mean of X.
        n_grid : int
            Evenly spaced values of gamma, at most 10,000.
        n_boot : int
            Bootstrap replicates, at most 1,000,000. With 0 the p-value is Davies' bound.
        seed, n_jobs, progress
            The result depends on `seed` only.
        """
        bootstrap = linearity.Bootstrap(n_boot, seed, n_jobs, progress)
        return linearity.smooth_transition(self._null(), delay, gamma_range, n_grid, bootstrap)

    def test_threshold(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_boot: int = 499,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinearityTest:
        """Test linearity against other coefficients where X[t - delay] <= gamma.

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        gamma_range : (float, float), optional
            Every threshold in it is tried. By default it runs between the averages of the nodes'
            20% and 80% quantiles of X, from at least 0.01.
        n_boot : int
            Bootstrap replicates, at most 1,000,000. With 0 there is no p-value.
        seed, n_jobs, progress
            The result depends on `seed` only.
        """
        bootstrap = linearity.Bootstrap(n_boot, seed, n_jobs, progress)
        return linearity.threshold(self._null(), delay, gamma_range, bootstrap)
