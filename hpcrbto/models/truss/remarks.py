"""What a user should know about a truss: its mechanisms, and scatter too large to be physical."""

import numpy as np

from hpcrbto.models.truss.built import Built, Drawing
from hpcrbto.models.truss.skeleton import dot
from hpcrbto.probability.streams import generator, normals
from hpcrbto.probability.vector import RandomVector

_TRACE = 1e-3
_MOST_SAMPLES = 10_000
_MOST_VALUES = 5_000_000
_BLOCK = 100


def remarks_on(drawing: Drawing, variables: RandomVector) -> list[str]:
    vanished = [
        f"limit_state.{limit.name}: all that it selects has vanished from the design, so it cannot fail"
        for limit in drawing.truss.limits
        if limit.response == "nothing"
    ]
    return _on_mechanisms(drawing, variables) + vanished + _on_scatter(drawing, variables)


def _on_mechanisms(drawing: Drawing, variables: RandomVector) -> list[str]:
    mechanisms = drawing.mean_mechanisms
    if not mechanisms.count:
        return []
    built = Built(drawing, variables.to_physical(normals(generator(0, "remarks"), 8, variables.dimension)))
    loads = [built.forces(case)[built.skeleton.free] for case in range(len(drawing.truss.cases))]
    what = "1 mechanism" if mechanisms.count == 1 else f"{mechanisms.count} mechanisms"
    if any(mechanisms.excited(load).any() for load in loads):
        return [f"the truss has {what}, and the loads excite at least one: such samples count as failed"]
    if drawing.moves:
        return [f"the truss has {what}; a sample whose misplaced nodes let the loads excite one counts as failed"]
    return [f"the truss has {what} that no load excites; `stable = true` in [optimize] gives a design with none"]


def _on_scatter(drawing: Drawing, variables: RandomVector) -> list[str]:
    truss = drawing.truss
    if not drawing.is_random(truss.geometry_names | truss.young.names | truss.area.names | truss.area_factor.names):
        return []
    blocks = int(np.clip(_MOST_VALUES // (len(truss.bars) + variables.dimension), _BLOCK, _MOST_SAMPLES)) // _BLOCK
    counts = np.zeros(3)
    for block in range(blocks):
        built = Built(
            drawing, variables.to_physical(normals(generator(0, "remarks", block), _BLOCK, variables.dimension))
        )
        least = (built.young, built.area, dot(built.geometry.cosines, drawing.geometry.cosines))
        counts += [np.broadcast_to(~(values.min(axis=0) > 0), _BLOCK).sum() for values in least]
    faults = (
        "a modulus is not positive, and they count as failed; a lognormal variable avoids that",
        "an area is not positive, and they count as failed",
        "a bar is turned by more than a right angle; the scatter of the nodes is too large for these bars",
    )
    shares = counts / (blocks * _BLOCK)
    return [
        f"in {100 * share:.2g}% of the samples {fault}"
        for share, fault in zip(shares, faults, strict=True)
        if share >= _TRACE
    ]
