"""Does the optimum of the paper's J err least, or the optimum of the exact mixture J-divergence?"""

from objectives import error_rates

from ehdd_gym.registry import make_scenario

CASES = [
    ("EHDD-v0", {}),
    ("EHDD-v0", {"snr_db": 10}),
    ("EHDD-v0", {"snr_db": 20}),
    ("EHDD-v0", {"energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-v0", {"snr_db": 10, "energy_unit_mj": 5, "power_budget_mw": 25}),
    ("EHDD-Pair-v0", {}),
    ("EHDD-Scarce-v0", {}),
]

if __name__ == "__main__":
    for env_id, fields in CASES:
        rates = error_rates(make_scenario(env_id, **fields))
        print(env_id, fields, ", ".join(f"{name} {rate:.5f}" for name, rate in rates.items()), flush=True)
