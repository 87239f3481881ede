"""What the L-shape saves where it may yield, at a load low enough for a design that never does."""

from benchmarks.validation.plastic_design import comparison

LOAD, ELASTIC = "model.load_intensity=0.25", "material.law=elastic"
ALONE = "limit_state={{strength = {{response = '{}'}}}}"

if __name__ == "__main__":
    print(
        "## Plastic design against first yield\n\n`jobs/l-shape-high.toml` on 2,304 cells at φ = 0.25. Each plastic "
        "design aims at the verified probability of the elastic one. First with the job's limits on the sway and the "
        "compliance, then with a limit on the strength alone.\n"
    )
    names = ("elastic, up to first yield", "plastic, up to collapse")
    print(comparison(names, [LOAD, ELASTIC, "limit_state.first_yield.response=stress"], [LOAD]), end="\n\n")
    print(comparison(names, [LOAD, ELASTIC, ALONE.format("stress")], [LOAD, ALONE.format("collapse")]))
