"""What makes two jobs the same, and the copy of a job that goes with its results."""

import hashlib
import json
from pathlib import Path
from typing import Any

import tomli_w

from hpcrbto.job.schema import JOB_FORMAT, Job
from hpcrbto.results.summary import plain

_NO_EFFECT_ON_THE_ANSWER = ("format", "run", "parallel")


def _inputs(job: Job) -> dict[str, Path]:
    """The files that [model] names, by key."""
    model = job.model
    named = {"mesh": model.mesh, "design": model.design, "function": (model.function or "").rpartition(":")[0]}
    return {key: job.path(text) for key, text in named.items() if text}


def _with_files(job: Job, references: dict[str, str]) -> dict[str, Any]:
    tables = plain(job.source)
    if "function" in references:
        references["function"] += ":" + str(job.model.function).rpartition(":")[2]
    tables["model"] = {key: references.get(key.lower(), value) for key, value in tables["model"].items()}
    return tables


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for file in (path, path.with_suffix(".h5")) if path.suffix.lower() in (".xdmf", ".xmf") else (path,):
        if file.is_file():
            digest.update(file.read_bytes())
    return digest.hexdigest()


def job_hash(job: Job) -> str:
    """Of the tables and the content of the files that they name, wherever those lie."""
    tables = _with_files(job, {key: _digest(path) for key, path in _inputs(job).items()})
    relevant = {key: value for key, value in tables.items() if key not in _NO_EFFECT_ON_THE_ANSWER}
    return hashlib.sha256(json.dumps(relevant, sort_keys=True).encode()).hexdigest()[:16]


def job_as_run(job: Job) -> str:
    """TOML with the overrides applied, and with absolute paths so that it runs from the result folder."""
    tables = _with_files(job, {key: str(path.resolve()) for key, path in _inputs(job).items()})
    return tomli_w.dumps({"format": JOB_FORMAT, **_without_none(tables)})


def _without_none(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_none(entry) for key, entry in value.items() if entry is not None}
    return [_without_none(entry) for entry in value] if isinstance(value, list) else value
