"""The exact P_e that is the least possible, and that of two optima for a divergence, as a picture and a table."""

import sys

import solvers
from ehdd_gym import Scenario
from ehdd_gym.display.pictures import Plot, Style, line_style
from ehdd_gym.registry import make_scenario

REWARDS = {
    "least possible": {"objective": "detection", "criterion": "average"},
    "J-optimal": {"objective": "divergence", "divergence": "gaussian"},
    "mixture-optimal": {"objective": "divergence", "divergence": "mixture"},
}
PANELS = {"EHDD-v0": "the paper's defaults", "EHDD-Detect-v0": "good sensors, little energy"}
MEAN_GAINS = (0.3, 1, 2, 5, 10, 30, 100)
TABLE = [
    ("EHDD-v0", {}),
    ("EHDD-v0", {"snr_db": 10}),
    ("EHDD-v0", {"snr_db": 20}),
    ("EHDD-v0", {"energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-v0", {"snr_db": 10, "energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-Pair-v0", {}),
    ("EHDD-Scarce-v0", {}),
    ("EHDD-Detect-v0", {}),
]


def error_rates(scenario: Scenario) -> dict[str, float]:
    policies = {name: solvers.solve_optimal(scenario.replace(**fields)) for name, fields in REWARDS.items()}
    return {name: solvers.error_probability(own, scenario, method="exact").value for name, own in policies.items()}


def draw() -> Plot:
    style, rows = Style(width_in=None), []
    figure, panels = style.panels(len(PANELS), (4.6, 3.8), sharey=True)
    for (env_id, title), axes in zip(PANELS.items(), panels, strict=True):
        rates = [error_rates(make_scenario(env_id, mean_gain=gain)) for gain in MEAN_GAINS]
        rows += [{"id": env_id, "mean_gain": gain, **own} for gain, own in zip(MEAN_GAINS, rates, strict=True)]
        for index, name in enumerate(REWARDS):
            axes.plot(MEAN_GAINS, [own[name] for own in rates], label=name, **line_style(index, style))
        axes.axvline(make_scenario(env_id).mean_gain, color="0.75", linewidth=1, zorder=0, label="the id's own gain")
        axes.set(title=f"{env_id}: {title}", xscale="log", xlabel=r"mean channel gain $\gamma$")
    panels[0].set(ylabel="long-run error probability $P_e$", ylim=(0, None))
    panels[0].legend(frameon=False, loc="lower left")
    return Plot(figure, rows)


if __name__ == "__main__":
    plot = draw()
    plot.save(sys.argv[1] if len(sys.argv) > 1 else "objectives.png", csv=False)
    print(*plot.rows, sep="\n")
    for env_id, fields in TABLE:
        rates = error_rates(make_scenario(env_id, **fields))
        print(env_id, fields, ", ".join(f"{name} {rate:.6f}" for name, rate in rates.items()), flush=True)
