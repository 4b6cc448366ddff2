"""PyMC's NUTS, through nutpie, for any density written with `xp`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesdemog.inference.sample import Sample
from bayesdemog.runtime import cores

Array = NDArray[np.float64]
Density = Callable[[Any, Mapping[str, Any], Any], Any]

LARGEST_R_HAT = 1.01
_CHAINS = 4
_ATTEMPTS = ((600, 1, 0.9), (1500, 3, 0.99))  # tuning steps, length, target acceptance
_compiled: dict[Any, Any] = {}


@cache
def tensor_ops() -> SimpleNamespace:
    """PyTensor's twin of the NumPy operations that formulas use."""
    import pytensor.tensor as pt

    same = "exp log log1p sqrt sinh cosh tanh maximum minimum cumsum concatenate zeros_like"
    return SimpleNamespace(
        **{name: getattr(pt, name) for name in [*same.split(), "softplus", "expit", "gammaln"]},
        ndtr=lambda z: 0.5 * pt.erfc(-z / np.sqrt(2)),
    )


def nuts_sample(
    density: Density,
    data: Mapping[str, NDArray[Any]],
    start: Array,
    scale: Array,
    count: int,
    rng: np.random.Generator,
) -> Sample:
    """``count`` draws, run again longer and more carefully if the diagnostics fail.

    Chains begin within a fraction of ``scale`` of ``start``.
    """
    import nutpie
    from arviz_stats.base import array_stats

    data = {**data, "_start": start, "_scale": 0.2 * scale}
    model = _compile(density, data)
    for tune, length, acceptance in _ATTEMPTS:
        trace = nutpie.sample(
            model,
            draws=length * max(1000, -(-count // 2)),
            tune=tune,
            chains=_CHAINS,
            cores=min(_CHAINS, cores()),
            seed=int(rng.integers(2**31)),
            target_accept=acceptance,
            save_warmup=False,
            progress_bar=False,
        )
        chains = np.moveaxis(
            data["_start"] + data["_scale"] * trace["posterior"]["z"].values, -1, 0
        )
        diagnostics = {
            "r_hat": float(np.max(array_stats.rhat(chains))),
            "ess": float(np.min(array_stats.ess(chains))),
            "divergences": float(trace["sample_stats"]["diverging"].values.sum()),
        }
        reliable = (
            diagnostics["r_hat"] <= LARGEST_R_HAT
            and diagnostics["ess"] >= 400
            and diagnostics["divergences"] == 0
        )
        if reliable:
            break
    theta = chains.reshape(len(start), -1)
    return Sample(theta[:, rng.permutation(theta.shape[1])[:count]], "nuts", reliable, diagnostics)


def _compile(density: Density, data: Mapping[str, NDArray[Any]]) -> Any:
    """The compiled model with this data. It compiles once per process for each kind of data."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    # An axis of length 1 broadcasts only if that is known when the model is compiled.
    flat = {
        name: tuple(np.flatnonzero(np.array(v.shape) == 1).tolist()) for name, v in data.items()
    }
    key = (density, len(data["_start"]), tuple(flat.items()))
    if key not in _compiled:
        with pm.Model() as model:
            held = {
                name: pt.specify_broadcastable(pm.Data(name, values), *flat[name])
                for name, values in data.items()
            }
            z = pm.Flat("z", shape=len(data["_start"]))
            theta = pt.specify_shape(held["_start"] + held["_scale"] * z, len(data["_start"]))
            pm.Potential("density", density(theta[:, None], held, tensor_ops()).sum())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's remarks are not the user's business
            _compiled[key] = nutpie.compile_pymc_model(model, var_names=["z"])
    return _compiled[key].with_data(**data)
