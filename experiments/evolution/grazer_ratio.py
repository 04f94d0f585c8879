"""The P:C ratio that a grazer evolves, over light and phosphorus, in the model of docs/examples/two-grazers.toml.

A grazer that is richer in phosphorus turns more of its food into growth, until the food's own P:C falls short of its
need. That trade-off is an illustration, and no estimate for any real grazer. The rest is the LKE model.
"""

import argparse
from pathlib import Path

import stoichjax as sj

MODEL = Path(__file__).parents[2] / "docs" / "examples" / "two-grazers.toml"
TRAIT = {"invader": "y2", "trait": {"theta2": "theta1"}, "range": (0.004, 0.25)}


def compute(side):
    """The strategies at the model's own light and phosphorus, and over a plane of both."""
    model, plane = sj.model(MODEL), {"K": f"0.2:1.2:{side}", "P": f"0.01:0.05:{side}"}
    return sj.evolve(model, **TRAIT), sj.evolve(model, **TRAIT, vary=plane, progress=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--side", type=int, default=12, help="cells along each axis")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for two pictures and a table")
    asked = parser.parse_args()
    asked.out.mkdir(parents=True, exist_ok=True)
    here, everywhere = compute(asked.side)
    sj.plot.evolution(here, asked.out / "grazer-pip.png", dpi=130)
    sj.plot.evolution(everywhere, asked.out / "grazer-ratio.png", dpi=130)
    sj.save(everywhere.table, asked.out / "grazer-ratio.csv")
    table = sj.labels(everywhere.table).to_dataframe()
    print(table.groupby(["kind", "outcome", "corner"]).value.agg(["count", "min", "max"]))


if __name__ == "__main__":
    main()
