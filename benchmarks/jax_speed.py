"""The JAX env beside the compiled one, and jax-ppo beside maskable-ppo."""

import gymnasium as gym
import jax
from stepping import stepper
from timing import best_seconds

import baselines
import ehdd_gym

ID, COPIES, SLOTS, STEPS = "EHDD-Wake-v0", 4096, 200, 1_000_000


def env_rates() -> list[float]:
    env, params = ehdd_gym.jax_env(ID)

    def episode(key: jax.Array, action: jax.Array) -> jax.Array:
        keys = jax.random.split(key, SLOTS + 1)
        _, state = env.reset(keys[0], params)
        return jax.lax.scan(lambda state, key: env.step(key, state, action, params)[1:3], state, keys[1:])[1].sum()

    episodes, keys = jax.jit(jax.vmap(episode)), jax.random.split(jax.random.key(0), COPIES)
    actions = jax.random.randint(keys[0], (COPIES, env.scenario.n_sensors), 0, 2)
    seconds = best_seconds(
        lambda: episodes(keys, actions).block_until_ready(), stepper(gym.make_vec(ID, COPIES), SLOTS)
    )
    return [COPIES * SLOTS / own for own in seconds]


def training_rate(env_id: str, recipe: str, seeds: int = 1) -> float:
    """Compiling counts, and scoring does not."""
    runs = baselines.score_suite(recipe, STEPS, seeds, ids=env_id).runs[:seeds]
    return sum(run["steps"] for run in runs) / sum(run["seconds"] for run in runs)


def main() -> None:
    own, compiled = env_rates()
    print(f"on {jax.default_backend()}, {COPIES:,} envs: JAX {own:,.0f} steps/s, gym.make_vec {compiled:,.0f}")
    for env_id in (ID, "EHDD-MeanPower-v0", "EHDD-v0"):
        peer, alone, together = (training_rate(env_id, *own) for own in (["maskable-ppo"], ["jax-ppo"], ["jax-ppo", 5]))
        print(
            f"{env_id}: maskable-ppo {peer:,.0f} steps/s; jax-ppo {alone:,.0f} ({alone / peer:.1f}x), "
            f"and with 5 seeds {together:,.0f} ({together / peer:.1f}x)"
        )


if __name__ == "__main__":
    main()
