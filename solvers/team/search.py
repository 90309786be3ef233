"""`solve_team`: some simple teams are improved by best responses, and the best of them all is kept."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ehdd_gym.errors import InputError, TooLargeError
from ehdd_gym.model import Model, build_model
from ehdd_gym.progress import Progress, reporting
from ehdd_gym.scenario import Scenario
from solvers.adapters.target import Target, inspect_env
from solvers.core.criterion import criterion_of
from solvers.core.hints import EnvLike
from solvers.evaluation.plan import EvaluationPlan, Scoring
from solvers.evaluation.value import Evaluation, score
from solvers.local.dual import cached_suboptimal
from solvers.local.tables import within_budget
from solvers.local.team_policy import TeamPolicy
from solvers.team.exact import MOST_STATES, ExactSearch, first_of_the_best
from solvers.team.responses import Responses
from solvers.team.sampling import Sampler
from solvers.team.shares import FixedShares

NO_TEAM_UNDER_MEAN = (
    'The search for a team cannot keep a limit on the mean power. Under "mean", the sensors of '
    "solve_suboptimal(mix=True) act alone and keep it, and for a reward that is a sum they are the optimum."
)
_MOST_SENSORS, _MOST_ENTRIES, _MOST_OPERATIONS = 1000, 2e7, 2e9
# The totals of the caps that the search starts from, as shares of the budget.
_TOTALS = (1, 0.25, 0.5, 0.75, 1.25, 1.5, 2, 3)
_TURNS_DRAWN, _STARTS_IMPROVED = 12, 2
_DISCOUNT_FOR_LONG_RUN = 0.998
# The choice among the last few teams has draws of its own, so that the value which is reported owes nothing to it.
_CHOOSING = Scoring(method="simulate", seed=1)


def _check_size(scenario: Scenario, n_kinds: int) -> None:
    own_states, n_plans = math.prod(scenario.sensor_shape), scenario.battery_capacity + 1
    if scenario.n_sensors > _MOST_SENSORS:
        raise TooLargeError(
            f"n_sensors: a team has up to {_MOST_SENSORS:,} sensors, and this has {scenario.n_sensors:,}. "
            "Use fewer, or solve_suboptimal, whose sensors also act alone."
        )
    if scenario.n_sensors * own_states > _MOST_ENTRIES or n_kinds * own_states * n_plans**2 > _MOST_OPERATIONS:
        raise TooLargeError(
            f"A team of {scenario.n_sensors:,} sensors with {own_states:,} states and {n_plans:,} plans each would "
            "take too long to find. Lower battery_capacity or the levels, or use solve_suboptimal."
        )


def _evaluate(scenario: Scenario, rules: np.ndarray, options: Scoring) -> Evaluation:
    return score(EvaluationPlan(TeamPolicy.unscored(scenario, rules), Target(scenario), options))


def _distinct(teams: Iterable[np.ndarray]) -> list[np.ndarray]:
    return list({rules.tobytes(): rules for rules in teams}.values())


def _teams_from_shares(model: Model, shares: FixedShares) -> list[np.ndarray]:
    budget = model.spendable_units
    teams = [shares.with_caps(shares.best_caps(math.ceil(total * budget))) for total in _TOTALS]
    teams += [shares.with_caps(cap) for cap in (1, 2, shares.largest_cap)]
    if model.scenario.shared_harvest:
        caps, generator = shares.best_caps(budget), np.random.default_rng([0, 4])
        teams += [shares.taking_turns(caps, generator) for _ in range(_TURNS_DRAWN)]
    return teams


def _search(model: Model, progress: Progress) -> np.ndarray:
    scenario, useful = model.scenario, within_budget(model) if model.enforces_budget else model
    shares = FixedShares(useful)
    if model.splits_by_sensor:  # The optimum is then a team.
        return shares.with_caps(shares.largest_cap)
    fixed = shares.with_caps(shares.best_caps(model.spendable_units))
    papers = cached_suboptimal(model)._choice[model.kind]
    if not useful.battery.most_units.any():
        return fixed
    progress.update(0.2, "best responses, all together")
    sampler, priced = Sampler(useful), np.minimum(papers, int(useful.battery.most_units.max()))
    responses = Responses(useful, sampler)
    starts = _distinct([*_teams_from_shares(useful, shares), priced, *responses.all_together(priced)])
    starts.sort(key=sampler.value, reverse=True)
    progress.update(0.5, "best responses, in turn")
    found = sorted(map(responses.in_turn, starts[:_STARTS_IMPROVED]), key=sampler.value, reverse=True)
    progress.update(0.8, "choosing the best")
    rivals, choosing = [fixed, papers, found[0]], _CHOOSING
    if scenario.n_states <= MOST_STATES:
        if not criterion_of(scenario).is_long_run:
            return ExactSearch(model).best_from(rivals, [*found, *starts])
        # The long run says nothing of the entries that a team never uses, and a change may lead to just those.
        discounted = build_model(scenario.replace(criterion="discounted", discount=_DISCOUNT_FOR_LONG_RUN))
        rivals, choosing = [*rivals, ExactSearch(discounted).best_from(rivals, [*found, *starts])], Scoring()
    return first_of_the_best(_distinct(rivals), lambda rules: _evaluate(scenario, rules, choosing).value, model)


@lru_cache(maxsize=4)
def _best_team(model: Model) -> TeamPolicy:
    _check_size(model.scenario, model.n_kinds)
    _ = model.slot_reward  # The detection reward has limits of its own.
    with Progress("Finding a team") as progress:
        rules = _search(model, progress)
    result = _evaluate(model.scenario, rules, Scoring())
    return TeamPolicy(model.scenario, result.value, result.error_bound, result.exact, rules)


@reporting("Solving")
def solve_team(env: EnvLike) -> TeamPolicy:
    """Search for a good team: a policy in which each sensor's plan depends on its own state alone.

    It is a team to beat, and no proven optimum. It is at least as good as fixed shares of the budget and as the paper's
    sub-optimal policy; in a large network that is judged by simulation.

    Args:
        env: An env with any wrappers, a vector env, a `Scenario`, a dict of fields, an id or a scenario file.

    Returns:
        A policy with `.predict`, `.save`, `.table()` and `.policies`, which has one for each sensor. Its `.value`,
        `.error_bound` and `.exact` are as from `evaluate`.

    Raises:
        InputError: Under `constraint="mean"`.
        TooLargeError: At once, past 1,000 sensors, or 100 under `objective="detection"`.

    Example:
        >>> team = solve_team("EHDD-Pair-v0")
        >>> round(team.value, 2), int(team.policies["sensor_0"]([6, 2, 1]))
        (34.84, 5)
    """
    scenario, note = inspect_env(env).scenario_alone()
    if scenario.constraint == "mean":
        raise InputError(f"constraint: {NO_TEAM_UNDER_MEAN}")
    return _best_team(build_model(scenario)).with_note(note)
