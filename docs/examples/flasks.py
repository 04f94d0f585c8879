"""Write flasks-synthetic.csv: runs of flasks.toml at TRUE, with lognormal errors of measurement."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import stoichjax as sj

HERE = Path(__file__).parent
TRUE = {"mu": 1.2, "c": 0.7, "m": 0.1, "Q_c": 17}
DAYS, SCATTER = np.arange(0, 29, 4), 0.25

model, random, flasks = sj.model(HERE / "flasks.toml", **TRUE), np.random.default_rng(0), []
for name, (light, phosphorus) in zip("ABCD", itertools.product((30, 200), (15, 60))):
    run = sj.simulate(model.replace(I=light, P=phosphorus), times=DAYS)
    algae, daphnia = (run[state].values * random.lognormal(0, SCATTER, len(DAYS)) for state in "AZ")
    design = {"Flask": name, "Light": light, "Phosphorus": phosphorus, "Day": DAYS}
    flasks.append(pd.DataFrame(design | {"Algae (mg C/L)": algae, "Daphnia (mg C/L)": daphnia}))
pd.concat(flasks).to_csv(HERE / "flasks-synthetic.csv", index=False, float_format="%.3g")
