"""Each cluster's frailty, given its records."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxcop.copulas.base import ClusterCopula
from jaxcop.data import Data
from jaxcop.engine.program import compiled, is_little_work
from jaxcop.errors import InputError
from jaxcop.fitting.uncertainty import Uncertainty
from jaxcop.lifetimes.form import Form
from jaxcop.lifetimes.likelihood.joint import cluster_members
from jaxcop.lifetimes.likelihood.records import Records
from jaxcop.lifetimes.prediction.distribution import joined
from jaxcop.lifetimes.structure import Structure

_CLUSTERS_AT_ONCE = 16


def table(structure: Structure, data: Data, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
    """The table of `Fit.frailties`."""
    if data._clusters is None:
        raise InputError("Frailties belong to clusters. Give the data cluster=, and the model clustered=True.")
    copula, points, ids = structure.form.copula, structure.whole_points(uncertainty.points), data._clusters.ids
    assert isinstance(copula, ClusterCopula)
    events = np.bincount(ids, data.event).astype(int)
    program = compiled(_posterior_terms, structure.form, quickly=is_little_work(10 * len(points) * data._rows))
    terms = np.asarray(program(points, structure.observe(data)))
    shares, ends = np.array([1 - level, 1 + level]) / 2, []
    with np.errstate(all="ignore"):
        for part in np.array_split(np.arange(data.n), math.ceil(data.n / _CLUSTERS_AT_ONCE)):
            scenarios, weights = uncertainty.scenarios(terms[:, 1:, part])
            ends.append(copula.frailty_quantiles(scenarios[:, 0], scenarios[:, 1], events[part], weights, shares))
    estimate, (lower, upper) = uncertainty.centre(terms[:, 0]), np.concatenate(ends, axis=1)
    # A frailty that takes whole values may have both ends on one side of its mean.
    columns = {"estimate": estimate, "lower": np.minimum(lower, estimate), "upper": np.maximum(upper, estimate)}
    sizes = np.bincount(ids, data._last_rows).astype(int)
    return pd.DataFrame({"size": sizes, "events": events} | columns, pd.Index(data.ids, name="cluster"))


def _posterior_terms(form: Form, points: Array, records: Records) -> Array:
    """Of shape (points, 3, clusters): the mean frailty `-psi^(d + 1)(s) / psi^(d)(s)`, the dependence and `log s`."""
    copula, count = form.copula, records.observations
    assert isinstance(copula, ClusterCopula)

    def at(point: Array) -> Array:
        values = form.unpack(point)
        members, params = cluster_members(form, values, form.rows(values, records))
        raised = joined(members, jnp.arange(count), jnp.zeros(count), is_seen=False, is_event=True)
        mean = jnp.exp(copula.log_cluster(raised, params) - copula.log_cluster(members, params))
        return jnp.stack(
            jnp.broadcast_arrays(mean, params.get("dependence", 0.0), copula.log_exposure(members, params))
        )

    return jax.lax.map(at, points)
