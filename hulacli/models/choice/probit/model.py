"""The multinomial probit's own keys of the `model` block."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import field_validator

from hulacli.config.section import Count, Section
from hulacli.data.store.arrays import Store
from hulacli.errors import InputError
from hulacli.models.choice.likelihood.mixed import MixedLikelihood
from hulacli.models.choice.model import ChoiceModel
from hulacli.models.choice.parameters import Parameters
from hulacli.models.choice.prediction.base import Predictor
from hulacli.models.choice.prior import MANY_ALTERNATIVES
from hulacli.models.choice.probit.covariance.angles import Independent, Sphere
from hulacli.models.choice.probit.kernel import ProbitKernel
from hulacli.models.choice.probit.parameters import ProbitParameters
from hulacli.models.choice.probit.people.posterior import ExactPanelPosterior, PanelPosterior
from hulacli.models.choice.probit.posterior import ProbitPosterior
from hulacli.models.choice.probit.prediction.averaging import Averager
from hulacli.models.choice.probit.prediction.predictor import ProbitPredictor
from hulacli.models.choice.spec import FEW_ALTERNATIVES, ChoiceSpec
from hulacli.models.choice.tastes.known import Known
from hulacli.numerics.arrays import Array

_LARGEST_FULL_BY_DEFAULT, _MOST_FACTORS, _FEWEST_PROPAGATED = 4, 3, 4
# Among fewer alternatives each has its own rivals, and the pooled prior's reparameterisation does not suit them.
_FEWEST_POOLED, _MANY_PRIORS = MANY_ALTERNATIVES, 30


class Factors(Section):
    factors: Count


class ProbitSpec(ChoiceSpec):
    type: Literal["multinomial-probit"] = "multinomial-probit"
    covariance: Factors | Literal["full", "independent"] | None = None
    pooled_prior: bool | None = None

    @field_validator("covariance", mode="before")
    @classmethod
    def _covariance(cls, value: Any) -> Any:
        if value not in ("full", "independent") and not (isinstance(value, dict) and set(value) == {"factors"}):
            raise ValueError(
                f"should be full, independent, or {{factors: 1}} with any number of factors, not {value!r}"
            )
        return value

    @property
    def _pooled(self) -> bool:
        return self.linear and (bool(self.pooled_prior) or len(self.alternatives or []) > FEW_ALTERNATIVES)

    @property
    def _poolable(self) -> bool:
        return len(self.alternatives or []) >= _FEWEST_POOLED and self.covariance != "full" and self.linear

    @property
    def propagated(self) -> bool:
        """Whether expectation propagation integrates the tastes out, which is the quicker among many alternatives."""
        many = len(self.alternatives or []) >= (
            _FEWEST_PROPAGATED if isinstance(self.covariance, Factors) else _FEWEST_POOLED
        )
        return bool(self.random) and self.linear and many

    def filled(self) -> Self:
        free = "full" if len(self.alternatives or []) <= _LARGEST_FULL_BY_DEFAULT else Factors(factors=1)
        covariance = self.covariance or ("independent" if self.has_tastes else free)
        pooled = (self._poolable or None) if self.pooled_prior is None else self.pooled_prior
        return self.model_copy(update={"covariance": covariance, "pooled_prior": pooled})

    def check_limits(self) -> None:
        count, factors = len(self.alternatives or []), getattr(self.covariance, "factors", 0)
        many, limit = count > FEW_ALTERNATIVES, f"at most {FEW_ALTERNATIVES} alternatives, and there are {count:,}"
        if factors >= count:
            raise InputError(f"model.covariance: {count} alternatives allow at most {count - 1} factors.")
        if many and (self.random or not self.linear):
            raise InputError(
                f"model.{self.nonlinear_key or 'random'}: the probit allows it among {limit}. Use "
                "multinomial-logit, or remove it; data.person alone still gives robust intervals."
            )
        if not self.linear and (self.pooled_prior or (count >= _FEWEST_POOLED and self.covariance != "independent")):
            raise InputError(
                f"model.{self.nonlinear_key}: it cannot go with the pooled prior, which a covariance needs from "
                f"{_FEWEST_POOLED} alternatives. Set model.covariance to independent, or use multinomial-logit."
            )
        if many and (self.covariance == "full" or factors > _MOST_FACTORS):
            raise InputError(
                f"model.covariance: a full one, or over {_MOST_FACTORS} factors, allows {limit}. Use {{factors: 1}}."
            )
        if many and self.pooled_prior is False:
            raise InputError(
                f"model.pooled_prior: beyond {FEW_ALTERNATIVES} alternatives it is always on. Remove the key."
            )
        if self.pooled_prior and not self._poolable:
            raise InputError(
                f"model.pooled_prior: it needs {_FEWEST_POOLED} alternatives or more, and a factor or independent "
                "covariance. Remove the key."
            )

    def kernel(self, others: list[str]) -> ProbitKernel:
        if self.covariance == "independent":
            return ProbitKernel(Independent(len(others), self._pooled), others, self)
        return ProbitKernel(Sphere(len(others), getattr(self.covariance, "factors", None), self._pooled), others, self)

    def doubts(self) -> list[str]:
        count, found = len(self.alternatives or []), []
        if self.covariance == "independent":
            return []
        if not self.attributes and count > 2:
            found.append(
                "No attribute varies by alternative, so only the prior identifies Sigma. Probabilities are sound; "
                "do not interpret the sigma parameters or the substitution that they imply."
            )
        steps = ["use model.covariance: {factors: 1}" if self.covariance == "full" else "remove model.pooled_prior"]
        steps = steps * (not self._pooled) + ["remove model.prior"] * bool(self.prior.coefficient_variance)
        if steps and count > _MANY_PRIORS:
            found.append(
                f"With {count:,} alternatives the fixed priors add up, and can shift the scale of all the "
                "coefficients by more than their intervals show. Use only their ratios, or have the priors learnt: "
                f"{' and '.join(steps)}."
            )
        return found


class Probit(ChoiceModel):
    """A linear one keeps its latent utilities for the methods that draw them.

    With fixed coefficients, or with those that are `propagated`, it also has a likelihood and a predictor of its own.
    """

    Spec = ProbitSpec
    spec: ProbitSpec
    kernel: ProbitKernel

    def _linear_parameters(self) -> ProbitParameters:
        return ProbitParameters(self.design, self.kernel.sphere, self.state)

    def _parameters(self) -> Parameters:
        own = self.spec.linear and (not self.spec.random or self.state.get("propagated", self.spec.propagated))
        return self._linear_parameters() if own else super()._parameters()

    def posterior(self, store: Store) -> Any:
        if isinstance(self.maps, ProbitParameters):
            prior, counts = (
                self.kernel.prior(self.state).angles,
                np.array([self.state["chosen"], self.state["offered"]]),
            )
            fixed = ProbitPosterior(self.maps, store, prior, self.spec.prior.coefficient_variance, counts)
            return PanelPosterior(fixed) if self.maps.tastes else fixed
        if self.spec.linear and isinstance(likelihood := self._likelihood(), MixedLikelihood):
            return ExactPanelPosterior(likelihood, store, self.state, self._linear_parameters())
        return super().posterior(store)

    def _predictor(self, draws: Array, known: Known | None) -> Predictor:
        if not isinstance(self.maps, ProbitParameters):
            return super()._predictor(draws, known)
        return ProbitPredictor(Averager(self.maps, draws, round(self.chosen.sum())), known)
