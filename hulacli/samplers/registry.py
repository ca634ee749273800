"""The methods by name, their settings, and the choice that `auto` makes."""

from typing import Any

from hulacli.config.schema import SamplerConfig
from hulacli.errors import InputError, listing
from hulacli.models.base import Integrated, Posterior, Summarised
from hulacli.samplers.augmented.hula import Hula
from hulacli.samplers.augmented.mala import Mala
from hulacli.samplers.augmented.mcmc import Mcmc
from hulacli.samplers.augmented.ula import Ula
from hulacli.samplers.augmented.vb import Vb
from hulacli.samplers.base import Sampler
from hulacli.samplers.integrated.hmc import Hmc
from hulacli.samplers.integrated.hula_cv import HulaCv
from hulacli.samplers.integrated.pm_hmc import PmHmc

METHODS: dict[str, type[Sampler]] = {method.name: method for method in (Hula, HulaCv, Hmc, PmHmc, Mcmc, Vb, Ula, Mala)}
LOOP_KEYS = {"method", "iterations", "burn_in", "thin", "chains", "seed", "start", "checkpoint_seconds"}
LARGE_DATA, _MANY_UNITS = 20_000, 2000


def given_keys(config: SamplerConfig) -> set[str]:
    return set(config.model_dump(exclude_none=True))


def check_keys(config: SamplerConfig, origin: str) -> None:
    """Refuse what the method of a resolved config cannot use."""
    name = str(config.method)
    for key in sorted(given_keys(config) - LOOP_KEYS - set(METHODS[name].defaults if name != "auto" else ())):
        users = [other for other, method in METHODS.items() if key in method.defaults]
        raise InputError(
            f"{origin}: sampler.{key}: method {name} cannot use this key. Remove it, or set sampler.method to "
            f"{' or '.join(users)}."
        )
    for method in (Hmc,) if name == "auto" else (METHODS[name],):
        settings = filled(method, config)
        if settings.iterations and settings.iterations - (settings.burn_in or 0) < (settings.thin or 1):
            raise InputError(
                f"{origin}: sampler.iterations ({settings.iterations:,}) includes the burn-in ({settings.burn_in:,}), "
                f"and with thin {settings.thin} leaves no draw. Raise it, or lower sampler.burn_in or sampler.thin."
            )


def filled(method: type[Sampler], config: SamplerConfig, preset: dict[str, Any] | None = None) -> SamplerConfig:
    """The config with the method's defaults. A short run gets a shorter default burn-in, and less thinning."""
    values = {"chains": 4, "thin": 1} | method.defaults | (preset or {}) | config.model_dump(exclude_none=True)
    if values.get("iterations"):
        if config.burn_in is None:
            values["burn_in"] = min(values["burn_in"], values["iterations"] // 2)
        if config.thin is None:
            values["thin"] = max(1, min(values["thin"], (values["iterations"] - values["burn_in"]) // 1000))
    return SamplerConfig.model_validate(values | {"method": method.name})


def candidates(config: SamplerConfig, posterior: Posterior) -> list[tuple[SamplerConfig, str]]:
    """For a resolved config: the settings of each method to try, in order, with the reason for it."""
    name = str(config.method)
    if name != "auto":
        if obstacle := METHODS[name].obstacle(posterior):
            usable = ["auto", *(other for other, method in METHODS.items() if not method.obstacle(posterior))]
            raise InputError(
                f"sampler.method: {name} cannot fit this model: {obstacle}. It supports {listing(usable)}."
            )
        return [(filled(METHODS[name], config), "as the config asks")]
    if isinstance(posterior, Summarised) and not isinstance(posterior, Integrated):
        reason = "the model has no integrated likelihood, and Metropolis steps given the latents are exact"
        return [(filled(Mcmc, config, {"iterations": None, "burn_in": 1000, "thin": 1}), reason)]
    if not isinstance(posterior, Integrated):
        exact_width = {"noise": "corrected", "preconditioner": "fisher", "step_size": "auto"}
        preset = exact_width | {"iterations": None, "burn_in": 2000, "thin": 1}
        return [(filled(Hula, config, preset), "the model offers only its latents; the noise is corrected for them")]
    exact = PmHmc if not PmHmc.obstacle(posterior) else Hmc
    if (cases := posterior.store.cases) < LARGE_DATA or posterior.size < _MANY_UNITS:
        few = f"{LARGE_DATA:,} cases" if cases < LARGE_DATA else f"{_MANY_UNITS:,} people"
        return [(filled(exact, config), f"with fewer than {few}, exact steps on all the data are the cheapest")]
    return [
        (filled(HulaCv, config), f"with {cases:,} cases, subsampled steps are much cheaper than full passes"),
        (filled(exact, config), "it is exact whatever the posterior's shape"),
    ]
