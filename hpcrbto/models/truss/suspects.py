"""The few samples of a batch that may fail, found without forming every bar's response in every sample.

Under superposition a response is linear in a few amounts. Whitened, most samples lie in a ball that no limit cuts,
and the rest are tried against only the bars or nodes whose limits come near enough.
"""

import numpy as np

from hpcrbto.arrays import Array, BoolArray
from hpcrbto.models.truss.statics.responses import RESPONSES
from hpcrbto.models.truss.structure import Limit, Truss
from hpcrbto.models.truss.superposed import SuperposedState, Superposition

_LINEAR = ("stress", "buckling", "displacement")
_NEARLY_ONE = 1 - 1e-7
_VALUES_PER_PRODUCT = 1 << 18


def has_suspects(truss: Truss, random: frozenset[str]) -> bool:
    """Whether no limit needs an array over all its items and samples. `random` names the variables of responses."""

    def lean(limit: Limit) -> bool:
        if limit.response not in _LINEAR:
            return limit.response != "collapse"
        section = truss.area_factor.names | (limit.parameter.names if limit.parameter else set())
        if limit.response == "buckling" and section & random:
            return False
        return limit.capacity.common is not None or not limit.capacity.parts

    return all(map(lean, truss.limits)) and any(limit.response in _LINEAR for limit in truss.limits)


def may_fail(basis: Superposition, state: SuperposedState, limit: Limit, capacity: Array) -> BoolArray:
    """(samples,) False only where the limit holds in every case. `capacity` is (items or 1, samples or 1)."""
    found = np.zeros(state.built.count, bool)
    for case in limit.cases:
        if limit.expression:
            found |= ~(limit.expression.respond(state.built.values) <= capacity[0])
        elif limit.response in _LINEAR:
            found |= _beyond(*_ratios(basis, state, limit, case, capacity), limit.signs)
        else:
            found |= ~(RESPONSES[limit.response or ""].values(limit, state, case, limit.items)[0] <= capacity[0])
    return found | ~(capacity > 0).all(axis=0)


def _ratios(
    basis: Superposition, state: SuperposedState, limit: Limit, case: int, capacity: Array
) -> tuple[Array, Array]:
    """Forms (items, components, k) and amounts (k, samples), whose product bounds the response over the capacity."""
    factor: Array = np.ones((1, 1))
    if limit.response == "displacement":
        forms = basis.displacements[case][limit.items]
        forms = forms if limit.direction is None else np.einsum("d,ndk->nk", limit.direction, forms)[:, None]
    elif limit.response == "stress":
        forms, young = basis.strains[case][limit.items, None], state.built.young
        factor = young[:1] if young.shape[1] > 1 else young[limit.items]
    else:
        forms = RESPONSES["buckling"].values(limit, _UnitAmounts(basis, state), case, limit.items)[:, None]
    amounts = state.amounts
    for scale in (factor, 1 / capacity):
        if len(scale) > 1:
            forms = forms * scale.max(axis=1)[:, None, None]
        else:
            amounts = amounts * scale
    return forms, amounts


class _UnitAmounts(SuperposedState):
    """A state whose samples are the patterns themselves."""

    def __init__(self, basis: Superposition, state: SuperposedState) -> None:
        self.built, self._basis, self.amounts = state.built, basis, np.eye(len(state.amounts))


def _beyond(forms: Array, amounts: Array, signs: tuple[float, ...]) -> BoolArray:
    """Whether a form's value with one of the signs, or its length if it has several components, may exceed 1."""
    some = np.nan_to_num(amounts[:, :512], posinf=0.0, neginf=0.0)
    if not some.size or not np.isfinite(forms).all():
        return np.full(amounts.shape[1], bool(forms.size))
    mean = some.mean(axis=1, keepdims=True)
    size = np.maximum(np.abs(some).max(axis=1, keepdims=True), 1e-300)
    scaled = (some - mean) / size
    spread = np.linalg.cholesky(scaled @ scaled.T / some.shape[1] + 1e-10 * np.eye(len(some)))
    white = (np.linalg.inv(spread) / size.T) @ (amounts - mean)
    squares = np.einsum("ks,ks->s", white, white)

    flat, (items, components, _) = forms.reshape(-1, forms.shape[2]), forms.shape
    offsets, stretched = (flat @ mean).reshape(items, -1), (flat @ (size * spread)).reshape(items, -1)
    room = _NEARLY_ONE - np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    radii = np.where(room > 0, room / np.sqrt(np.einsum("ij,ij->i", stretched, stretched)), 0.0)

    found = ~(squares < radii.min() ** 2)
    rows = np.flatnonzero(found & np.isfinite(squares))
    rows = rows[np.argsort(-squares[rows])]  # from the farthest, which the most items can reach
    while len(rows):
        near = forms[radii**2 <= squares[rows[0]]]
        count = int(np.clip(_VALUES_PER_PRODUCT // max(len(near) * components, 1), 1, max(len(rows) // 2, 64)))
        values = near.reshape(-1, near.shape[2]) @ amounts[:, rows[:count]]
        if components > 1:
            values = np.sqrt((values.reshape(len(near), components, -1) ** 2).sum(axis=1))
        worst = np.max([(sign * values).max(axis=0, initial=0.0) for sign in signs], axis=0)
        found[rows[:count]], rows = ~(worst < _NEARLY_ONE), rows[count:]
    return found
