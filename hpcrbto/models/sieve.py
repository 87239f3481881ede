"""Which samples of a batch fail under superposition, without forming every response in every sample.

There a response is linear in a few amounts. Whitened, most samples lie in a ball that no limit cuts, and the rest are
tried against only the bars, nodes or cells whose limits come near enough. Where the amounts are normal, all this
happens in standard normal space, and no sample is ever transformed.

A sample within round-off of a limit is left to the model's margins, so the failures are exactly theirs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcrbto.arrays import Array, BoolArray, IntArray, Samples
from hpcrbto.probability.streams import generator, normals
from hpcrbto.probability.vector import RandomVector

_SURELY_SAFE, _SURELY_FAILED = 1 - 1e-7, 1 + 1e-7
_VALUES_IN_CACHE = 1 << 16
_TYPICAL_SAMPLES = 512
_MOST_SHARPENED = 4096
_MOST_NORMAL = 8  # coordinates: of more, the amounts may well be fewer, and so have the better ball

Counts = tuple[IntArray, Array]
"""The samples that may fail, and how many modes do in each: NaN where it is too close to tell."""


@dataclass(frozen=True)
class Check:
    """A limit state, or a part of it: items whose ratios of response to capacity must not exceed 1.

    An item's ratio is the largest over its branches of `forms @ amounts`: that number if `signed`, else its length.
    """

    state: int
    one_mode: bool  # or else each item is a mode
    forms: Array | None = None  # (items, branches, components, amounts); None where the model gives the ratios
    signed: bool = False
    most_tried: float = np.inf  # items for each sample, on average, beyond which the model's margins are quicker


class Sieve(ABC):
    """Called with points (samples, dimension), it gives `Counts` with a column for each limit state."""

    def __init__(self, variables: RandomVector, states: int) -> None:
        self._variables, self._states = variables, states

    @abstractmethod
    def checks(self) -> Sequence[Check]:
        """Asked for once, when the first batch comes. Those of one limit state are several only if it has one mode."""

    @abstractmethod
    def inputs(self, samples: Samples, count: int) -> tuple[Sequence[Array], BoolArray | None]:
        """For each check its amounts (k, count) or ratios (items, count), and the samples where these do not hold."""

    @abstractmethod
    def affine_in(self) -> frozenset[str] | None:
        """The random variables in which all amounts are affine, if they are and hold in every sample."""

    def __call__(self, points: Array) -> Counts:
        with np.errstate(all="ignore"):
            found, unknown = self._in_normal_space(points) if len(self._normal) else self._in_general(points)
        rows = np.sort(np.concatenate([unknown, *(own for own, _ in found)]))
        rows = rows if len(found) == 1 and not len(unknown) else np.unique(rows)
        counts = np.zeros((self._states, len(rows)))
        for check, (own, modes) in zip(self._checks, found, strict=True):
            places = rows.searchsorted(own)
            counts[check.state, places] = np.maximum(counts[check.state, places], modes)
        if len(unknown):
            counts[:, rows.searchsorted(unknown)] = np.nan
        return rows, counts.T

    def _in_normal_space(self, points: Array) -> tuple[list[Counts], IntArray]:
        moving = points.T if len(self._normal) == points.shape[1] else points.T[self._normal]
        squares = np.einsum("ks,ks->s", moving, moving)
        return [shells.counts(moving, squares) for shells in self._normal_shells], np.zeros(0, int)

    def _in_general(self, points: Array) -> tuple[list[Counts], IntArray]:
        inputs, void = self.inputs(self._variables.to_physical(points), len(points))
        found = [
            _every_item(check, values) if whitened is None else whitened.counts(values)
            for check, whitened, values in zip(self._checks, self._whitened, inputs, strict=True)
        ]
        return found, np.zeros(0, int) if void is None else np.flatnonzero(void)

    def _inputs_at(self, points: Array) -> Sequence[Array]:
        return self.inputs(self._variables.to_physical(points), len(points))[0]

    @cached_property
    def _checks(self) -> Sequence[Check]:
        return self.checks()

    @cached_property
    def _normal(self) -> IntArray:
        """The few coordinates in which the amounts are affine, or none."""
        names = self.affine_in()
        if names is None or any(check.forms is None for check in self._checks):
            return np.zeros(0, int)
        moving = np.flatnonzero(self._variables.coordinates(names))
        return moving if len(moving) <= _MOST_NORMAL and self._variables.gaussian(names) else moving[:0]

    @cached_property
    def _normal_shells(self) -> "list[_Shells]":
        count = len(self._normal)
        points = np.zeros((1 + count, self._variables.dimension))
        points[np.arange(1, 1 + count), self._normal] = 1.0
        return [
            _Shells(check, amounts[:, 0], amounts[:, 1:] - amounts[:, :1])
            for check, amounts in zip(self._checks, self._inputs_at(points), strict=True)
        ]

    @cached_property
    def _whitened(self) -> "list[_Whitened | None]":
        typical = self._inputs_at(normals(generator(0, "sieve"), _TYPICAL_SAMPLES, self._variables.dimension))
        return [
            # Whitening costs as much as a few more forms than there are amounts.
            None if check.forms is None or check.forms[..., 0].size <= len(amounts) + 2 else _Whitened(check, amounts)
            for check, amounts in zip(self._checks, typical, strict=True)
        ]


class _Whitened:
    """For amounts of any distribution. The `typical` ones decide only the speed."""

    def __init__(self, check: Check, typical: Array) -> None:
        typical = np.nan_to_num(typical, posinf=0.0, neginf=0.0)
        self._mean, size = typical.mean(axis=1, keepdims=True), np.abs(typical).max(axis=1, keepdims=True)
        size[size == 0] = 1.0
        scaled = (typical - self._mean) / size
        spread = np.linalg.cholesky(scaled @ scaled.T / typical.shape[1] + 1e-10 * np.eye(len(typical)))
        self._whitening = np.linalg.inv(spread) / size.T
        self._shells = _Shells(check, self._mean[:, 0], size * spread)

    def counts(self, amounts: Array) -> Counts:
        white, squares = np.empty(amounts.shape), np.empty(amounts.shape[1])
        step = max(_VALUES_IN_CACHE // (2 * len(amounts)), 256)
        for part in (slice(first, first + step) for first in range(0, len(squares), step)):
            np.matmul(self._whitening, amounts[:, part] - self._mean, out=white[:, part])
            np.einsum("ks,ks->s", white[:, part], white[:, part], out=squares[part])
        return self._shells.counts(white, squares)


class _Shells:
    """A check for the amounts `mean + spread @ w`, with its items in the order of the |w| up to which each is safe."""

    def __init__(self, check: Check, mean: Array, spread: Array) -> None:
        assert check.forms is not None
        self._check, shape = check, check.forms.shape
        forms = (check.forms.reshape(-1, shape[3]) @ np.column_stack([spread, mean])).reshape(*shape[:3], -1)
        squares = _safe_radii(forms, check.signed) ** 2
        order = np.argsort(squares)
        self._squares, self._forms = squares[order], forms[order]  # which apply to (w, 1)

    def counts(self, white: Array, squares: Array) -> Counts:
        """`white` holds each sample's w as a column, and `squares` its squared length."""
        rows = np.flatnonzero(~(squares < self._squares[0]))
        reach: IntArray = np.ones(len(rows), int)
        if len(self._forms) > 1:
            rows = rows[np.argsort(squares[rows])[::-1]]  # from the farthest, or NaN, which the most items can reach
            reach = self._squares.searchsorted(squares[rows], side="right")
            if reach.sum() > self._check.most_tried * len(rows):
                return rows, np.full(len(rows), np.nan)
        outside = np.ones((len(white) + 1, len(rows)))
        white.take(rows, axis=1, out=outside[:-1], mode="clip")
        modes: list[Array] = [np.zeros(0)]
        found, first = [rows[:0]], 0
        while first < len(rows):
            near = self._forms[: reach[first]]
            step = max(_VALUES_IN_CACHE // near[..., 0].size, 16)
            ratios = _ratios(near, self._check.signed, outside[:, first : first + step])
            own, failed = _counts(ratios, self._check.one_mode)
            found.append(rows[first + own])
            modes.append(failed)
            first += step
        return np.concatenate(found), np.concatenate(modes)


def _ratios(forms: Array, signed: bool, amounts: Array) -> Array:
    """(items, samples). A length comes squared, which leaves it on its side of 1."""
    values = (forms.reshape(-1, len(amounts)) @ amounts).reshape(*forms.shape[:3], amounts.shape[1])
    if forms.shape[2] > 1:
        values = np.einsum("ibcs,ibcs->ibs", values, values)
    else:
        values = values[:, :, 0] if signed else np.square(values, out=values)[:, :, 0]
    return values[:, 0] if forms.shape[1] == 1 else values.max(axis=1)


def _safe_radii(forms: Array, signed: bool) -> Array:
    """(items,): the ratio at (w, 1) is below 1 for every w shorter than this."""
    items, branches, components, _ = forms.shape
    flat = forms.reshape(items * branches, components, -1)
    stretched, offsets = flat[:, :, :-1], flat[:, :, -1]
    room = _SURELY_SAFE - (offsets[:, 0] if signed else np.sqrt(np.einsum("ic,ic->i", offsets, offsets)))
    radii = np.where(room > 0, room / np.sqrt(np.einsum("ick,ick->i", stretched, stretched)), 0.0)
    radii[np.isnan(radii)] = 0.0
    if components > 1:  # the spectral norm is sharper than Frobenius's, and dearer
        near = np.argsort(radii)[:_MOST_SHARPENED]
        near = near[radii[near] > 0]
        largest = np.linalg.eigvalsh(stretched[near] @ stretched[near].transpose(0, 2, 1))[:, -1]
        radii[near] = room[near] / np.sqrt(np.abs(largest))
    return radii.reshape(items, branches).min(axis=1)


def _every_item(check: Check, values: Array) -> Counts:
    return _counts(values if check.forms is None else _ratios(check.forms, check.signed, values), check.one_mode)


def _counts(ratios: Array, one_mode: bool) -> Counts:
    """From (items, samples)."""
    worst = ratios[0] if len(ratios) == 1 else ratios.max(axis=0)
    rows = np.flatnonzero(~(worst < _SURELY_SAFE))
    if one_mode:
        return rows, np.where(worst[rows] > _SURELY_FAILED, 1.0, np.nan)
    ratios = ratios.take(rows, axis=1)
    failed, safe = (ratios > _SURELY_FAILED).sum(axis=0), (ratios < _SURELY_SAFE).sum(axis=0)
    return rows, np.where(failed + safe == len(ratios), failed, np.nan)


def ratios_of(responses: Array, capacities: Array) -> Array:
    """Above 1 where the margin is negative, whatever the capacity's sign."""
    return 1 + (responses - capacities) / np.abs(capacities)


def root_of(work: Array) -> Array | None:
    """R, for which |R a|² is aᵀ work a. None unless that form is positive to within round-off."""
    if not work.size or not np.isfinite(work).all():
        return None
    scale = np.sqrt(np.abs(np.diagonal(work)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((work + work.T) / 2 / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * scale if values[0] > -1e-12 else None
