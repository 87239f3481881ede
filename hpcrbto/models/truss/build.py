"""From a job to a checked truss model."""

from dataclasses import replace

import numpy as np

from hpcrbto.arrays import BoolArray, Samples
from hpcrbto.errors import InputError
from hpcrbto.geometry.measure import group_sizes
from hpcrbto.job.expression import Values
from hpcrbto.job.schema import Job
from hpcrbto.linalg.symmetric import check_settings
from hpcrbto.models.protocol import Design, Model, Sizes
from hpcrbto.models.truss.model import Setting, TrussModel
from hpcrbto.models.truss.profile import Profile, evaluate
from hpcrbto.models.truss.reading import checks
from hpcrbto.models.truss.reading.earlier import Earlier, areas_of, located
from hpcrbto.models.truss.reading.first_area import first_area
from hpcrbto.models.truss.reading.limits import directed, limit_of
from hpcrbto.models.truss.reading.source import Source, bars_in, source_of
from hpcrbto.models.truss.reading.tables import Tables
from hpcrbto.models.truss.statics.built import Built
from hpcrbto.models.truss.structure import Truss
from hpcrbto.models.truss.typical import Typical
from hpcrbto.parallel.pool import Ranks

_ABSENT = 1e-3  # of the largest area: where a bar starts that an earlier design lacks


def build(job: Job, ranks: Ranks) -> Model:
    """Collective over the world."""
    checks.check_keys(job)
    typical = Typical(job)
    source, earlier = _source(job, typical, ranks)
    tables = Tables(job, source)
    whole = _truss(tables, source, earlier)
    truss = _present(whole, earlier if job.optimize is None else None)
    checks.check_materials(truss, job, typical)
    if len(truss.sizes.start):
        checks.check_strained(truss)
    points = evaluate(truss.points, typical.means(job.design_variables, truss.geometry_names))[..., 0]
    if earlier is None:
        checks.check_supports(points, truss.fixed)
    if earlier is None and len(truss.sizes.start):
        start = np.clip(first_area(truss, points, job, typical), truss.sizes.lower[0], truss.sizes.upper[0])
        truss = replace(truss, sizes=replace(truss.sizes, start=np.broadcast_to(start, len(truss.sizes.start))))

    setting = Setting(job, ranks.group, typical, group_sizes(source.mesh))
    ground = source.ground if truss.bars is whole.bars else None
    rigid = ground is not None and earlier is None and (ground.whole is None or _short_bars_suffice(truss, setting))
    model = TrussModel(truss, setting, ground, rigid)
    check_settings(model.skeleton.settings)
    _check_mechanisms(model, tables, setting)
    if any(table.relative_limit for table in job.limit_state.values()):
        return TrussModel(_with_relative_limits(model, setting, rigid), setting, ground, rigid)
    return model


def _source(job: Job, typical: Typical, ranks: Ranks) -> tuple[Source, Earlier | None]:
    """A design that does not lie on the job's own nodes and bars takes their place."""
    source = source_of(job, typical, ranks.world)
    if job.model.design is None:
        assert source is not None
        return source, None
    design = bars_in(job, job.model.design, "model.design", ranks.world)
    if source is not None and (earlier := located(design, source.mesh)):
        return source, earlier
    if source is not None and job.optimize is not None:
        raise InputError("model.design", "does not lie on this job's nodes and bars, so it cannot be their start")
    return Source.of(design), Earlier(
        np.arange(design.elements), design.blocks[0].nodes, areas_of(design, "model.design")
    )


def _truss(tables: Tables, source: Source, earlier: Earlier | None) -> Truss:
    job, mesh = tables.job, source.mesh
    supported, settlement = tables.supports()
    cases, offset = tables.cases(), tables.offset(supported)
    varying = tuple(Profile(np.zeros(tables.nodes), axis.parts) for axis in source.points)
    acting = [varying, offset, settlement, *(vector for case in cases for vector in (case.forces, case.gravity))]
    fixed = supported | tables.across_plane(acting)
    moving = ~fixed | np.array([not axis.is_zero for axis in settlement])
    area, sized = _areas(tables, earlier)
    size_of, density = tables.size_of(sized), tables.material("density")
    truss = Truss(
        source.points,
        offset,
        np.arange(1, tables.nodes + 1) if mesh.node_numbers is None else mesh.node_numbers,
        fixed,
        supported,
        settlement,
        mesh.blocks[0].nodes,
        tables.material("young"),
        None if np.isnan(density.numbers).all() else density,
        area,
        tables.on_bars(job.model.area_factor, "model.area_factor")
        if job.model.area_factor
        else Profile.uniform(tables.bars, 1),
        size_of,
        _bounds(job, int(size_of.max()) + 1),
        cases,
        tuple(
            limit_of(name, table, tables, [case.name for case in cases], moving)
            for name, table in job.limit_state.items()
        ),
    )
    if earlier is None or not sized.any():
        return truss
    start = truss.sizes_from(np.maximum(earlier.areas, _ABSENT * earlier.areas.max() * (earlier.areas == 0)))
    return replace(truss, sizes=replace(truss.sizes, start=np.clip(start, truss.sizes.lower, truss.sizes.upper)))


def _areas(tables: Tables, earlier: Earlier | None) -> tuple[Profile, BoolArray]:
    """The areas that the job gives, and which bars it leaves to the optimiser."""
    job, default = tables.job, Profile.uniform(tables.bars, None)
    if job.optimize is None and earlier is not None:
        default = Profile(earlier.areas)
    elif job.optimize is None and job.model.area is None and "area" in tables.mesh.cell_data:
        default = Profile(areas_of(tables.mesh, "model.mesh"))
    areas = tables.areas(default)
    sized = np.isnan(areas.numbers)
    if job.optimize is None and sized.any():
        some = "" if sized.all() else f" for {sized.sum()} bars that no region gives one"
        raise InputError("model.area", f"is missing{some}; give it, or a `design`, or add [optimize] to find the areas")
    if job.optimize is not None and not sized.any():
        if not job.design:
            raise InputError("model.area", "fixes every bar, so there is nothing to optimise; remove it or [optimize]")
        for key in job.optimize.given("min_area", "max_area"):
            raise InputError(f"optimize.{key}", "bounds nothing, since the job gives every area; use [design.NAME]")
    return (
        Profile.uniform(tables.bars, 0.0) if sized.all() else Profile(np.nan_to_num(areas.numbers), areas.parts)
    ), sized


def _bounds(job: Job, count: int) -> Sizes:
    if job.optimize is None:
        return Sizes()
    lower, upper = job.optimize.min_area, job.optimize.max_area or np.inf
    return Sizes(*(np.broadcast_to(float(value), count) for value in (lower, upper, np.nan)))


def _present(truss: Truss, earlier: Earlier | None) -> Truss:
    """Without the bars of no area and the nodes that nothing meets. An earlier design keeps its own bars."""
    present = (truss.size_of >= 0) | truss.area.acts
    if not present.any():
        raise InputError("model.area", "leaves no bar: every area is 0 or void")
    if earlier is not None:
        return truss.take(earlier.bars[present[earlier.bars]], earlier.ends[present[earlier.bars]])
    met = np.zeros(len(truss.fixed), bool)
    met[truss.bars] = True
    return truss if present.all() and met.all() else truss.take(np.flatnonzero(present))


def _short_bars_suffice(truss: Truss, setting: Setting) -> bool:
    """Whether the first bars of a ground structure, which are the shortest, leave no mechanism."""
    short = truss.take(np.arange(min(len(truss.bars), 3**truss.dimension * len(truss.fixed))))
    drawing = TrussModel(short, setting).drawing(Design(setting.job.design_variables, short.sizes.start))
    return len(short.fixed) == len(truss.fixed) and not drawing.mechanisms.count


def _check_mechanisms(model: TrussModel, tables: Tables, setting: Setting) -> None:
    named, truss = setting.job.design_variables, model.truss
    start = Design(named, truss.sizes.start)
    drawing = model.drawing(start)
    # Areas, weights and places stay at their means: only the forces can bring a new direction.
    forces = frozenset().union(*(axis.names for case in truss.cases for axis in case.forces + case.gravity))
    on_nodes = forces - truss.geometry_names
    values = {**setting.typical.means(named, truss.names)}
    values |= {
        name: value
        for name, value in setting.typical.scattered(named, forces, len(truss.fixed)).items()
        if name in on_nodes
    }
    built = Built(drawing, _samples(values, named), 1)
    # Where misplaced nodes let a load excite a mechanism, that is a result and no fault of the job.
    mechanisms = drawing.mean_mechanisms
    checks.check_loads(tables, built, mechanisms)
    if setting.stable and mechanisms.count:
        merged, design = model.prune(start) or (model, start)
        if count := merged.drawing(design).mean_mechanisms.count:
            raise InputError(
                "optimize.stable", f"cannot be met: all the job's bars leave {count} free motions; add bracing"
            )


def _with_relative_limits(model: TrussModel, setting: Setting, rigid: bool) -> Truss:
    """The full truss has every open area at `max_area`."""
    truss, named, limits = model.truss, setting.job.design_variables, []
    for limit in truss.limits:
        relative, key = setting.job.limit_state[limit.name].relative_limit, f"limit_state.{limit.name}.relative_limit"
        if relative is not None:
            if not np.isfinite(truss.sizes.upper).all():
                raise InputError(
                    key, "needs `optimize.max_area`, the area of every bar in the full truss; or give `limit`"
                )
            if relative.direction is not None and limit.response != "displacement":
                raise InputError(f"{key}.direction", f"has no meaning for the response {limit.response!r}")
            probe = directed(limit, relative.direction, truss.dimension, f"{key}.direction")
            full = TrussModel(replace(truss, limits=(probe,)), setting, None, rigid).at(
                Design(named, truss.sizes.upper)
            )
            means = _samples(setting.typical.means(named, frozenset(setting.job.random_variables)), named)
            response = float(full.respond(means).max())
            if not 0 < response < np.inf:
                raise InputError(key, f"the full truss's response at the mean is {response:g}; give `limit` instead")
            limit = replace(limit, capacity=Profile.uniform(len(limit.capacity.numbers), relative.factor * response))
        limits.append(limit)
    return replace(truss, limits=tuple(limits))


def _samples(values: Values, named: dict[str, float]) -> Samples:
    return {name: np.asarray(value) for name, value in values.items() if name not in named}
