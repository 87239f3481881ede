"""OpenTURNS on a formula job. It runs in a virtual environment of its own, and prints one JSON object.

Usage: python openturns_peer.py rate JOB, or python openturns_peer.py effort JOB EXACT_PF
"""

import json
import multiprocessing
import resource
import statistics
import sys
import time
import tomllib
from pathlib import Path

import openturns as ot

COV, SEEDS, MOST = 0.05, 3, 200_000
CPU_SECONDS = 4  # for one method on one problem


def marginal(table):
    kind = table["distribution"]
    if kind == "uniform":
        return ot.Uniform(table["lower"], table["upper"])
    if kind == "exponential":
        return ot.Exponential(1 / table["mean"])
    if kind == "normal":
        return ot.Normal(table["mean"], table["std"])
    by_moments = {"lognormal": ot.LogNormalMuSigma, "gumbel": ot.GumbelMuSigma}[kind]
    return by_moments(table["mean"], table["std"]).getDistribution()


def event_of(job):
    formula = job["limit_state"]["g"]["expression"].replace("where(", "if(").replace("pi", "pi_")
    function = ot.SymbolicFunction(list(job["random"]), [formula])
    inputs = ot.JointDistribution([marginal(table) for table in job["random"].values()])
    margin = ot.CompositeRandomVector(function, ot.RandomVector(inputs))
    return ot.ThresholdEvent(margin, ot.Less(), 0.0), function, inputs


def until_cov(algorithm, block, most):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(most // block)
    algorithm.setMaximumCoefficientOfVariation(COV)
    algorithm.run()
    return algorithm.getResult()


def form_then_importance(event, inputs):
    solver = ot.Cobyla()
    solver.setMaximumCallsNumber(2000)
    solver.setStartingPoint(inputs.getMean())
    form = ot.FORM(solver, event)
    form.run()
    return until_cov(ot.PostAnalyticalImportanceSampling(form.getResult()), 100, MOST // 4)


def directional(event, inputs):
    return until_cov(ot.DirectionalSampling(event), 20, MOST // 40)


def sized(make, size):
    """A method that has a fixed sample at each level."""

    def method(event, inputs):
        algorithm = make(event)
        algorithm.setBlockSize(size)
        algorithm.setMaximumOuterSampling(1)
        algorithm.run()
        return algorithm.getResult()

    return method


METHODS = {
    "FORM, then importance": form_then_importance,
    "directional": directional,
    "cross-entropy": sized(ot.StandardSpaceCrossEntropyImportanceSampling, 1000),
    "subset": sized(ot.SubsetSampling, 4000),
}


def evaluations(method, job, exact, best):
    """The median over the seeds, scaled up to COV where a run stopped short of it.

    None if a run was off by more than three of its standard errors, or took twice the `best` so far.
    """
    counts = []
    for seed in range(SEEDS):
        ot.RandomGenerator.SetSeed(seed)
        event, function, inputs = event_of(job)
        try:
            result = method(event, inputs)
        except Exception:  # its solvers raise several kinds where they fail
            return None
        cov = result.getCoefficientOfVariation()
        if not 0 <= cov < 0.3 or abs(result.getProbabilityEstimate() / exact - 1) > 3 * max(cov, COV):
            return None
        counts.append(function.getEvaluationCallsNumber() * max(cov / COV, 1) ** 2)
        if counts[-1] > 2 * best:
            return None
    return statistics.median(counts)


def patiently(name, job, exact, best):
    """In a process of its own with a limit on its time, since a method may never end on a problem that it cannot do."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def work():
        resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
        sender.send(evaluations(METHODS[name], job, exact, best))

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join()
    return receiver.recv() if receiver.poll() else None


def effort(job, exact):
    counts = {"Monte Carlo": round((1 - exact) / exact / COV**2)}
    for name in METHODS:
        if len(job["random"]) > 20 and name in ("directional", "cross-entropy"):
            continue  # they take minutes in 100 variables
        if count := patiently(name, job, exact, min(counts.values())):
            counts[name] = count
    return counts


def rate(job):
    """Samples a second, at the best of three block sizes."""
    rates = []
    for block in (1000, 10_000, 50_000):
        algorithm = ot.ProbabilitySimulationAlgorithm(event_of(job)[0], ot.MonteCarloExperiment())
        samples = 100_000 if len(job["random"]) > 20 else 1_000_000
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(samples // block)
        algorithm.setMaximumCoefficientOfVariation(0.0)
        start = time.process_time()
        algorithm.run()
        rates.append(block * algorithm.getResult().getOuterSampling() / (time.process_time() - start))
    return {"rate": max(rates), "version": ot.__version__}


if __name__ == "__main__":
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    stated = tomllib.loads(Path(sys.argv[2]).read_text())
    print(json.dumps(rate(stated) if sys.argv[1] == "rate" else effort(stated, float(sys.argv[3]))))
