"""A result folder, read back: all that the report and the exports know of a run."""

import csv
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from hpcrbto.errors import InputError
from hpcrbto.geometry.mesh import Mesh
from hpcrbto.results.summary import read_summary

_KEYS = ("status", "title", "kind", "strategy", "objective", "objective_name", "design", "target", "estimate")
_MORE_KEYS = ("verified", "responses", "gap", "iterations", "warnings", "ranks", "seconds", "seed", "versions")
_FIELDS = {
    "truss": ("area", "stress", "stress_failure", "young"),
    "continuum": ("density", "von_mises", "von_mises_failure", "young", "poisson", "thickness"),
}
_POINT_FIELDS = ("fixed", "load", "load_failure", "displacement", "displacement_failure")


@dataclass(frozen=True)
class Finished:
    folder: Path
    summary: Mapping[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "Finished":
        """Raises `InputError`, saying what is missing, for the folder of a run that has not come to its end."""
        if (folder / "sweep.csv").is_file() and not (folder / "summary.json").exists():
            raise InputError("", "holds a sweep; name the folder of one of its points", str(folder))
        summary = read_summary(folder)
        for key in (*_KEYS, *_MORE_KEYS):
            if key not in summary:
                raise InputError(key, "is missing", str(folder / "summary.json"))
        if summary["status"] == "interrupted":
            cause = "has no design and no verdict, since its run was stopped; run the same command again to resume it"
            raise InputError("", cause, str(folder))
        return cls(folder, summary)

    @property
    def is_structure(self) -> bool:
        return self.summary["kind"] in _FIELDS

    @property
    def title(self) -> str:
        return str(self.summary["title"] or "Untitled job")

    @cached_property
    def design(self) -> Mesh:
        from hpcrbto.geometry.formats import xdmf
        from hpcrbto.geometry.formats.raw import MeshFault
        from hpcrbto.geometry.tidy import tidy

        if not self.is_structure:
            cause = f"holds a {self.summary['kind']} job, which has no structure; its design is in summary.json"
            raise InputError("", cause, str(self.folder))
        path = self._needed("design.xdmf")
        self._needed("design.h5")
        try:
            mesh = tidy(xdmf.read(path))
        except (MeshFault, OSError, ValueError, LookupError) as fault:
            raise InputError("", f"cannot be used: {fault}", str(path)) from None
        for name in (*_FIELDS[self.summary["kind"]], *_POINT_FIELDS):
            if name not in mesh.cell_data and name not in mesh.point_data:
                raise InputError("", f"has no field '{name}', so hpcrbto did not write it", str(path))
        return mesh

    @cached_property
    def job_text(self) -> str:
        return self._needed("job.toml").read_text(encoding="utf-8-sig", errors="replace")

    def setting(self, table: str, key: str, default: Any) -> Any:
        """One key of the job, whose keys and keywords may be in any case."""
        try:
            tables = tomllib.loads(self.job_text)
        except tomllib.TOMLDecodeError as error:
            raise InputError("", f"is not valid TOML: {error}", str(self.folder / "job.toml")) from None
        value = {name.lower(): entry for name, entry in tables.get(table, {}).items()}.get(key, default)
        return value.strip().lower() if isinstance(value, str) else value

    @cached_property
    def history(self) -> list[tuple[float, float, float | None]]:
        """Each iteration's number, objective and β."""
        if not self.summary["iterations"]:
            return []
        path = self._needed("history.csv")
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                return [
                    (float(row["iteration"]), float(row["objective"]), float(row["beta"]) if row["beta"] else None)
                    for row in csv.DictReader(file)
                ]
        except (ValueError, KeyError, TypeError, csv.Error):
            raise InputError("", "is damaged: it needs the columns iteration, objective and beta", str(path)) from None

    def _needed(self, name: str) -> Path:
        if not (self.folder / name).is_file():
            raise InputError("", f"has no {name}; run the job again with --fresh to write it", str(self.folder))
        return self.folder / name
