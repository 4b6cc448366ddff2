"""PyMC's NUTS, through nutpie, for any density, whether or not PyTensor can evaluate it."""

import atexit
import os
import shutil
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from inspect import ismethod
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from bayesdemog.core.arrays import Array
from bayesdemog.core.errors import InputError
from bayesdemog.core.runtime import cores
from bayesdemog.inference.newton import Function, differences
from bayesdemog.inference.sample import COMMON, NUMPY, Data, Density, Run, Sample, Target

LARGEST_R_HAT = 1.01
_CHAINS = 4
_ATTEMPTS = ((600, 1, 0.9), (1500, 3, 0.99))  # tuning steps, length, target acceptance
# Seconds of sampling for one model: as a last resort, and when the user asked for NUTS.
TIME_LIMITS = {"auto": 120.0, "nuts": 1200.0}
_compiled: dict[Any, Any] = {}
_compiling = threading.Lock()


@cache
def tensor_ops() -> SimpleNamespace:
    """PyTensor's twin of the NumPy operations that formulas use."""
    import pytensor.tensor as pt

    return SimpleNamespace(
        **{name: getattr(pt, name) for name in [*COMMON.split(), "softplus", "expit", "gammaln"]},
        ndtr=lambda z: 0.5 * pt.erfc(-z / np.sqrt(2)),
    )


def nuts_sample(target: Target, start: Array, scale: Array, run: Run) -> Sample | None:
    """Draws, from a second and more careful run if the first fails its checks.

    Chains begin within a fraction of ``scale`` of ``start``. If no run ends within the time limit,
    or a last resort is not installed, the result is None.
    """
    if find_spec("nutpie") is None:
        if run.sampler == "auto":
            return None
        raise InputError(
            'The sampler "nuts" needs the package nutpie, which is not installed. Install it, or '
            'use "auto".',
            key="sampler",
        )
    _find_room_to_compile()
    import nutpie
    from arviz_stats.base import array_stats

    unit, count, sample = 0.2 * scale, run.draws, None
    with _compiling:
        model = _compile(target.density, {**target.data, "_start": start, "_scale": unit})
    deadline = time.monotonic() + TIME_LIMITS[run.sampler]
    for tune, length, acceptance in _ATTEMPTS:
        sampling = nutpie.sample(
            model,
            draws=max(int(length * max(1000, count / 2)), -(-count // _CHAINS)),
            tune=tune,
            chains=_CHAINS,
            cores=min(_CHAINS, cores()),
            seed=int(run.rng.integers(2**31)),
            target_accept=acceptance,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        try:
            trace = sampling.wait(timeout=max(deadline - time.monotonic(), 1e-3))
        except TimeoutError:
            sampling.cancel()
            break
        z = trace["posterior"]["z"].values
        theta = (start + unit * z.reshape(-1, z.shape[-1])).T
        chains = theta.reshape(len(theta), _CHAINS, -1)
        r_hat, ess = float(np.max(array_stats.rhat(chains))), float(np.min(array_stats.ess(chains)))
        divergences = float(trace["sample_stats"]["diverging"].values.sum())
        reliable = r_hat <= LARGEST_R_HAT and ess >= 400 and divergences == 0
        diagnostics = {"r_hat": r_hat, "ess": ess, "divergences": divergences}
        kept = run.rng.permutation(theta.shape[1])[:count]
        sample = Sample(theta[:, kept], "nuts", reliable, diagnostics)
        if reliable:
            break
    return sample


@cache
def _find_room_to_compile() -> None:
    """PyTensor compiles in the user's home, and fails if that cannot be written to."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if "compiledir" not in flags and not os.access(os.path.expanduser("~"), os.W_OK):
        folder = tempfile.mkdtemp(prefix="bayesdemog-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={Path(folder).as_posix()},{flags}"


def _compile(density: Density, data: Data) -> Any:
    """The compiled model with this data. It compiles once per process for each kind of data."""
    import nutpie
    import pymc as pm
    import pytensor.tensor as pt

    # An axis of length 1 broadcasts only if that is known when the model is compiled.
    flat = {name: tuple(i for i, n in enumerate(v.shape) if n == 1) for name, v in data.items()}
    # Bound methods compare their objects by identity, and each fit makes its own equal curve.
    what = (density.__func__, density.__self__) if ismethod(density) else density
    key = (what, len(data["_start"]), tuple(flat.items()))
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
    compiled = _compiled[key]
    for name, values in data.items():
        with suppress(KeyError):  # data that this density does not use
            compiled = compiled.with_data(**{name: values})
    return compiled


def evaluated(log_density: Function, columns: Any, xp: Any) -> Any:
    """``log_density`` at some columns of parameters; for PyTensor, at its one column."""
    return log_density(columns) if xp is NUMPY else _operation(log_density)(columns[:, 0])[0]


def _operation(log_density: Function) -> Any:
    """Gives the value and the gradient, whose differences all come from one call."""
    import pytensor.tensor as pt
    from pytensor.graph import Apply, Op

    class Differenced(Op):
        def make_node(self, point: Any) -> Any:  # type: ignore[override]
            return Apply(self, [point], [pt.dscalar(), point.type()])

        def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
            point = inputs[0]
            found = differences(log_density, point, np.ones(len(point)), 1e-5, crossed=False)
            output_storage[0][0], output_storage[1][0] = np.asarray(found[0]), found[1]

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return [cotangents[0] * outputs[1]]

    return Differenced()
