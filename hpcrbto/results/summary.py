"""summary.json, and the same figures as the object that Python callers get."""

import json
import math
import os
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from hpcrbto.arrays import Array, IntArray
from hpcrbto.errors import InputError
from hpcrbto.geometry.mesh import Mesh
from hpcrbto.results.folder import MANIFEST, ResultFolder
from hpcrbto.version import __version__

RESULT_FORMAT = 1
_LIBRARIES = ("numpy", "scipy", "mpi4py", "petsc4py", "dolfinx", "h5py", "meshio", "numba")


@dataclass(frozen=True)
class Result:
    """The fields of summary.json, with its objects as dicts, and the design as in design.xdmf."""

    status: str
    objective: float | None
    design: Mapping[str, float]
    target: Mapping[str, Any] | None
    estimate: Mapping[str, Any] | None
    verified: Mapping[str, Any] | None
    responses: Mapping[str, float | None] | None
    gap: float | None
    iterations: int
    warnings: list[str]
    ranks: int
    seconds: Mapping[str, float]
    summary: Mapping[str, Any]  # all of summary.json
    folder: Path | None
    points: Array | None  # (nodes, 2 or 3); None, and the rest empty, for a model with no structure
    cells: Mapping[str, IntArray]  # node indices from 0, by kind of cell: "line", "quad", …
    point_data: Mapping[str, Array]
    cell_data: Mapping[str, Array]  # through `cells` in order

    @classmethod
    def of(cls, summary: Mapping[str, Any], shape: Mesh | None, folder: Path | None) -> "Result":
        return cls(
            **{field.name: summary[field.name] for field in fields(cls) if field.name in summary},
            summary=summary,
            folder=folder,
            points=shape.points if shape else None,
            cells={block.kind: block.nodes for block in shape.blocks} if shape else {},
            point_data=shape.point_data if shape else {},
            cell_data=shape.cell_data if shape else {},
        )


def plain(value: Any) -> Any:
    """Only what strict JSON can hold: a number that is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def versions() -> dict[str, str]:
    """Of the libraries that this run has loaded."""
    loaded = {name: str(getattr(sys.modules[name], "__version__", "")) for name in _LIBRARIES if name in sys.modules}
    return {"hpcrbto": __version__, "python": platform.python_version(), **loaded}


def write_summary(folder: ResultFolder, summary: Mapping[str, Any]) -> None:
    folder.write_text("summary.json", json.dumps(plain(summary), indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> dict[str, Any]:
    """Raises `InputError` for a folder that holds no summary that this version understands."""
    path = folder / "summary.json"
    if not path.is_file():
        cause = (
            "there is no such folder" if not folder.is_dir() else "has no summary.json, so it is not a result folder"
        )
        if (folder / MANIFEST).exists():
            cause = "has no summary.json: its run has not finished; run the same command again to resume it"
        raise InputError("", cause, str(folder))
    try:
        summary = json.loads(path.read_text(encoding="utf-8-sig"))
        version, _ = int(summary["format"]), summary["job_hash"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError("", "is damaged, or was not written by hpcrbto", str(path)) from None
    if version > RESULT_FORMAT:
        raise InputError("format", f"is {version}, but this version reads result format {RESULT_FORMAT}", str(path))
    return summary
