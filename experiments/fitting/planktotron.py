"""Fit three models to the Planktotron mesocosms, and draw their residuals side by side.

Data: Kunze et al. (2022), doi:10.3389/fmars.2021.812902.

    python experiments/fitting/planktotron.py Mastertable_fluctron.xlsx [--process-noise] [--plot residuals.png]
"""

import argparse
import tomllib
from pathlib import Path

import autoregression
from matplotlib.figure import Figure

import stoichjax as sj

SPEC = Path(__file__).with_suffix(".toml")
MODELS = {"food-quality": "Food quality", "food-quantity": "Food quantity only", "crowding": "Quantity and crowding"}
VARIABLES = {"x": "Seston carbon", "POP": "Particulate P", "y": "Grazer carbon"}
LEVELS = {"x": 150, "POP": 1, "y": 10}


def fitted(name, data, process_noise=False):
    model = sj.model(SPEC.parent / "models" / f"{name}.toml")
    free = tomllib.loads(SPEC.read_text(encoding="utf-8"))["free"] + ["m"] * ("m" in model.parameters)
    return sj.fit(model, data, spec=SPEC, free=free + ["s_x", "s_y"] * process_noise, process_noise=process_noise)


def draw(fits, path):
    figure = Figure((9, 6.2), layout="constrained")
    for (name, fit), column in zip(fits.items(), figure.subplots(3, len(fits), sharex=True, sharey="row").T):
        for (variable, title), ax in zip(VARIABLES.items(), column):
            own = fit.residuals[fit.residuals["variable"] == variable]
            for _, tank in own.groupby("series"):
                ax.plot(tank["time"], tank["residual"], color="0.7", linewidth=0.7)
            ax.plot(own.groupby("time")["residual"].mean(), "o-", color="#004488", markersize=4)
            ax.axhline(0, color="black", linewidth=0.7)
            ax.set(xlabel="Day", ylabel=title)
            ax.label_outer()
        column[0].set_title(f"{MODELS[name]}, AIC {fit.aic:.1f}", fontsize="medium")
    figure.supylabel("Residual, in standard deviations", fontsize="medium")
    figure.supxlabel("Grey: each of 12 mesocosms. Blue: their mean. Data of Kunze et al. (2022).", fontsize="small")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--plot", type=Path, help="where to draw the residuals")
    parser.add_argument("--process-noise", action="store_true", help="fit it, and an autoregression as a fourth rival")
    arguments = parser.parse_args()
    fits = {name: fitted(name, arguments.data, arguments.process_noise) for name in MODELS}
    rivals = fits | (
        {"autoregression": autoregression.fitted(arguments.data, SPEC, LEVELS)} if arguments.process_noise else {}
    )
    for fit in rivals.values():
        print(fit, f"autocorrelation {fit.autocorrelation}", *fit.warnings, sep="\n", end="\n\n")
    print(sj.compare(rivals).to_string(index=False))
    if arguments.plot:
        draw(fits, arguments.plot)


if __name__ == "__main__":
    main()
