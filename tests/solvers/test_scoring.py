import math

import numpy as np
import pytest
from conftest import IMPACT, PORTFOLIO, QUADRATIC, SCALAR_IDS, changed

import mf_envs


def near_solution(env_id, **parameters):
    policy = mf_envs.solve(env_id, "mfg", **parameters).policy
    return changed(policy, slopes=1.1 * policy.slopes, intercepts=policy.intercepts + 0.05)


@pytest.mark.parametrize("env_id", SCALAR_IDS)
def test_the_default_error_is_small_near_a_solution(env_id):
    score = mf_envs.evaluate(env_id, near_solution(env_id, steps=50), steps=50)
    assert 0 < score.stderr < 0.003 and score.exploitability_stderr < 0.003


def test_the_stated_error_is_the_spread_over_seeds():
    policy = near_solution(IMPACT, steps=5)
    scores = [mf_envs.evaluate(IMPACT, policy, seed=seed, episodes=4096, steps=5) for seed in range(60)]
    for value, error in (("reward", "stderr"), ("exploitability", "exploitability_stderr")):
        ratio = np.std([getattr(s, value) for s in scores]) / np.mean([getattr(s, error) for s in scores])
        assert 0.7 < ratio < 1.4


def test_a_plain_function_is_scored_without_entropy_and_says_so():
    score = mf_envs.evaluate(PORTFOLIO, lambda observations: np.zeros((len(observations), 1)), steps=5)
    assert score.reward == pytest.approx(-2, abs=4 * score.stderr + 0.002)
    assert not score.includes_entropy and "no entropy bonus" in score.notes[0]


@pytest.mark.parametrize("players", [2, 5])
def test_a_small_cohort_plays_the_n_player_game(players):
    """An idle investor's risk is the variance of x - m, which is 1 + 1 / (N - 1)."""
    score = mf_envs.evaluate(PORTFOLIO, lambda o: np.zeros((len(o), 1)), cohort_size=players, episodes=200_000, steps=2)
    assert score.reward == pytest.approx(-2 * players / (players - 1), abs=4 * score.stderr + 0.002)
    assert score.regret is score.exploitability is None and f"{players} players" in score.notes[0]


def test_bad_policies_are_named():
    with pytest.raises(ValueError, match=r"for a solution, its \.policy"):
        mf_envs.evaluate(QUADRATIC, mf_envs.solve(QUADRATIC))
    with pytest.raises(ValueError, match="must have shape"):
        mf_envs.evaluate(QUADRATIC, lambda observations: observations[:, 1])


def test_a_score_that_stops_at_its_cap_says_so_and_one_that_meets_its_target_does_not():
    def shaky(observations):
        return 3 * observations[:, 1:]

    capped, met = (
        mf_envs.evaluate(PORTFOLIO, policy, steps=2) for policy in (shaky, near_solution(PORTFOLIO, steps=2))
    )
    assert capped.stderr > 0.002 and f"cap of {capped.episodes:,} episodes" in capped.notes[-1]
    assert max(met.stderr, met.exploitability_stderr) <= 0.002 and not met.notes
    assert not any("cap" in note for note in mf_envs.evaluate(PORTFOLIO, shaky, steps=2, episodes=64).notes)


class Gaussian:
    def __init__(self, std, clip=np.inf, boast=0.0):
        self.std, self.clip, self.boast = std, clip, boast

    def sample(self, observations, rng):
        noise = rng.standard_normal(len(observations))
        log_probs = -(noise**2) / 2 - np.log(self.std * (2 * np.pi) ** 0.5) - self.boast
        return (self.std * noise[:, None]).clip(-self.clip, self.clip).astype(np.float32), log_probs


TIGHT = {"steps": 2, "action_bound": 0.7, "temperature": 1}


@pytest.mark.parametrize(
    "policy", [Gaussian(0.5), Gaussian(1e6), Gaussian(50, clip=0.7)], ids=["some", "all", "itself"]
)
def test_clipped_draws_earn_no_entropy_and_their_share_is_reported(policy):
    score = mf_envs.evaluate(IMPACT, policy, episodes=8192, **TIGHT)
    assert score.regret > 1 and score.exploitability > 1
    assert score.clipped_share == pytest.approx(math.erfc(0.7 / policy.std / 2**0.5), abs=0.005)
    assert f"{score.clipped_share:.1%} of the draws were clipped" in score.notes[-1]


def test_a_policy_that_beats_the_optimum_is_pointed_out():
    honest, boastful = (mf_envs.evaluate(IMPACT, Gaussian(0.3, boast=boast), steps=2) for boast in (0, 20))
    assert boastful.regret < 0 < honest.regret and not honest.notes
    assert "beats the planner's optimum" in boastful.notes[-1]
