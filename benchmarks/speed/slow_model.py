"""Monte Carlo, FORM and the polytope on one rank and on two, with a Python model that takes 20 ms a sample."""

import tempfile
from pathlib import Path

from benchmarks.measure import QUICK, run_job, table

MODEL = """
import time

def respond(samples):
    values = [samples[name] for name in sorted(samples)]
    time.sleep({seconds} * len(values[0]))
    return {{"load": sum(values) / len(values) ** 0.5 + 0.05 * values[0] ** 2}}
"""


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        model = Path(scratch) / "model.py"
        model.write_text(MODEL.format(seconds=0.002 if QUICK else 0.02))
        for method, variables in (("mcs", 20), ("form", 20), ("polytope", 3)):
            job = {
                "model": {"kind": "python", "function": f"{model}:respond"},
                "random": {"x": {"distribution": "normal", "mean": 0.0, "std": 1.0, "count": variables}},
                "limit_state": {"g": {"response": "load", "limit": 3.0}},
                "reliability": {"method": method, "verify": False}
                | ({"max_evaluations": 300} if method == "mcs" else {}),
            }
            one, two = (run_job(job, ranks=ranks) for ranks in (1, 2))
            inner = [run.summary["seconds"]["estimate"] for run in (one, two)]
            total = one.summary["seconds"]["total"] / two.summary["seconds"]["total"]
            same = "yes" if one.summary["estimate"] == two.summary["estimate"] else "no"
            evaluations = one.summary["estimate"]["evaluations"]
            rows.append([method, variables, evaluations, *inner, inner[0] / inner[1], total, same])
    print("## A slow model on two ranks\n")
    print("A Python model that takes 20 ms a sample. Seconds are those of the estimate, from the summary.\n")
    header = [
        "method",
        "variables",
        "evaluations",
        "1 rank, s",
        "2 ranks, s",
        "speed-up",
        "with set-up and report",
        "same bits",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
