import numpy as np
import pytest
from scipy.stats import multivariate_normal

from capastream.dsp.tracking.kalman import correct


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_correction_is_the_textbook_kalman_update(rank):
    random, unit = np.random.default_rng(rank), np.eye(rank)
    state, point = random.standard_normal(3 * rank), random.standard_normal(rank)
    covariance, noise = (np.cov(random.standard_normal((n, 30))) * [[1]] for n in (3 * rank, rank))
    epoch, epoch_std, duration, swerve = 0.2, 0.1, 0.7, 0.5
    sensing = np.hstack([unit, epoch * unit, (epoch**2 / 2 + duration**2 / 24) * unit])
    slip = epoch_std * state[rank : 2 * rank]
    spread = sensing @ covariance @ sensing.T + noise + np.outer(slip, slip)
    spread += swerve**2 * epoch**3 / 3 * unit
    gain = covariance @ sensing.T @ np.linalg.inv(spread)

    states, covariances = np.array([[state]]), np.array([[covariance]])
    seen = point[None], noise[None], np.array([[epoch, epoch_std, duration]])
    bank = states, covariances, np.ones((1, 1)), np.array([swerve])
    (density,) = correct(*bank, np.array([[0, 0]]), *seen)

    assert density == pytest.approx(multivariate_normal(sensing @ state, spread).logpdf(point))
    np.testing.assert_allclose(states[0, 0], state + gain @ (point - sensing @ state))
    np.testing.assert_allclose(covariances[0, 0], covariance - gain @ spread @ gain.T)
