"""Writes each id's page and animation, and the list of the ids. It takes a few minutes."""

import io
import textwrap
import tomllib
from pathlib import Path

import gymnasium as gym
from PIL import Image

import baselines
import solvers
from ehdd_gym import SUITE, Scenario
from ehdd_gym.dynamics import episode_slots
from ehdd_gym.files import atomic_write, write_text
from ehdd_gym.registry import PRESETS, make_scenario
from ehdd_gym.resources import spell_count
from ehdd_gym.text import short_repr
from solvers.core.policy import Policy
from solvers.solve import optimum_in_reach

DOCS = Path(__file__).parent
DESCRIPTIONS = tomllib.loads((DOCS / "ids" / "descriptions.toml").read_text(encoding="utf-8"))
_MARK = "<!-- docs/make_id_pages.py writes this page. -->"
_FRAMES, _FRAME_MS, _COLOURS = 48, 600, 32
_REWARDS = {
    "divergence": "the sum of the sensors' [divergences](../model.md#the-default-reward), which measure how clear "
    "their reports are",
    "detection": "the probability that the fusion centre [decides rightly](../detection.md)",
}


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 120, break_long_words=False, break_on_hyphens=False)


def _spaces(env_id: str, scenario: Scenario) -> str:
    batteries, levels, harvests = scenario.sensor_shape
    sensors, shared = scenario.n_sensors, " It is the same for all the sensors." * scenario.shared_harvest
    shared += " Here it is the time of day." * (env_id in SUITE)
    return f"""\
The observation is `MultiDiscrete([{batteries}, {levels}, {harvests}] * {sensors})`.
It has these three entries for each sensor in turn, and there are {spell_count(scenario.n_states)} states in all.

| entry | range | meaning |
|---|---|---|
| battery | 0 to {batteries - 1} | The energy units that the sensor has stored. |
| channel level | 0 to {levels - 1} | How good its radio channel was in the last slot. Higher is better. |
| harvest level | 0 to {harvests - 1} | The state of its energy source in the last slot.{shared} |

The action is `MultiDiscrete([{batteries}] * {sensors})`.
It holds the units that each sensor will spend if it sees the event.
Each unit gives {scenario.unit_mw:g} mW. A plan that the battery cannot pay for is clipped."""


def _reward(env_id: str, scenario: Scenario) -> str:
    paid, budget_mw = DESCRIPTIONS[env_id].get("reward", _REWARDS[scenario.objective]), scenario.power_budget_mw
    if scenario.constraint == "mean":
        limit = f'The mean planned power must be at most {budget_mw:g} mW, and `info["cost"]` gives each slot\'s.'
    else:
        limit = f"Planning more than {budget_mw:g} mW in all brings a penalty so large that it never pays."
    if scenario.criterion == "average":
        value = "A policy's value is its average reward a slot, in the long run."
    else:
        value = f"A policy's value is its expected sum of rewards, with a discount of {scenario.discount:g}."
    return _paragraph(f"A slot's reward is {paid}. {limit} {value}")


def _fields(scenario: Scenario) -> str:
    changed = [name for name, field in Scenario.model_fields.items() if getattr(scenario, name) != field.default]
    if not changed:
        return "Every field has [its default](../model.md#scenario)."
    rows = "".join(f"\n| `{name}` | `{short_repr(getattr(scenario, name))}` |" for name in changed)
    return f"These differ from [the defaults](../model.md#scenario).\n\n| field | value |\n|---|---|{rows}"


def describe_optimum(env_id: str) -> str:
    scenario = make_scenario(env_id)
    random = solvers.evaluate(baselines.random_policy(scenario), scenario)
    if (best := optimum_in_reach(scenario)) is not None:
        return _paragraph(
            f"The optimum's value is **{best.value:.4f}**, which is a score of 1. The random policy's is "
            f"{random.value:.4f}, which is a score of 0. Both are exact, and `ehdd compare {env_id}` prints them."
        )
    bound, reached = solvers.upper_bound(scenario), solvers.evaluate(solvers.solve_lookahead(scenario), scenario)
    return _paragraph(
        f"The optimum's value is **between {reached.value - reached.error_bound:.2f} and "
        f"{bound.value + bound.error_bound:.2f}**, by the simulated value of lookahead and by the upper bound. The "
        f"random policy's is about {random.value:.1f}. `ehdd compare {env_id}` prints these."
    )


def page(env_id: str, optimum: str) -> str:
    scenario, shown = make_scenario(env_id), "Lookahead" if "between" in optimum else "The optimal policy"
    in_suite = " This id is one of [the suite](../suite.md)." * (env_id in SUITE)
    start = (
        f"Each battery starts with 0 to {scenario.battery_capacity} units, all equally likely. The levels are drawn "
        f"from their stationary distributions. An episode is truncated after {episode_slots(scenario.discount):,} "
        "slots, and never terminates. [An option](../environment.md#options) changes that."
    )
    return f"""\
{_MARK}

# {env_id}

{_paragraph(DESCRIPTIONS[env_id]["text"] + in_suite)}

![{shown} on {env_id}, slot by slot](../img/ids/{env_id}.gif)

{shown} is shown. Each row is a sensor, and the top bar is the planned power of them all.
The powers are those of the slot that has just ended, and the batteries are what it has left.

```python
import gymnasium as gym

env = gym.make("ehdd_gym:{env_id}")
```

## Spaces

{_spaces(env_id, scenario)}

## Reward

{_reward(env_id, scenario)}

## Start and end

{_paragraph(start)}

## The optimum

{optimum}

## Fields

{_fields(scenario)}
"""


def overview() -> str:
    def table(ids: list[str]) -> str:
        rows = (f"| [`{own}`](ids/{own}.md) | {DESCRIPTIONS[own]['summary']} |" for own in ids)
        return "\n".join(["| id | is about |", "|---|---|", *rows])

    return f"""\
{_MARK}

# All the ids

Each id is a fixed [scenario](model.md#scenario), and a released id never changes. A simple policy nearly solves these:

{table([env_id for env_id in PRESETS if env_id not in SUITE])}

These are hard for simple rules, and make up [the suite](suite.md):

{table(list(SUITE))}
"""


def animation(env_id: str, policy: Policy) -> bytes:
    """Return a GIF of the env's own `rgb_array` frames."""
    env, frames = gym.make(env_id, render_mode="rgb_array"), []
    observation, _ = env.reset(seed=0)
    for _ in range(_FRAMES):
        observation, *_ = env.step(policy.predict(observation)[0])
        frames.append(Image.fromarray(env.render()))
    # With one palette, only what changes between frames has to be stored.
    palette = max(frames, key=lambda frame: len(frame.getcolors(2**24))).quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(gif := io.BytesIO(), "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
    return gif.getvalue()


def main() -> None:
    write_text(DOCS / "ids.md", overview())
    for env_id in PRESETS:
        write_text(DOCS / "ids" / f"{env_id}.md", page(env_id, describe_optimum(env_id)))
        policy = optimum_in_reach(make_scenario(env_id)) or solvers.solve_lookahead(env_id)
        with atomic_write(DOCS / "img" / "ids" / f"{env_id}.gif") as file:
            file.write(animation(env_id, policy))


if __name__ == "__main__":
    main()
