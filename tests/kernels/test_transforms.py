import numpy as np
import pytest
from scipy import integrate, special, stats

from sae_kernels.core.transforms import back_transform, back_transformed_moments

pytestmark = pytest.mark.usefixtures("x64")


def test_arcsine_clips_before_squaring():
    np.testing.assert_allclose(back_transform("arcsine", np.array([-0.3, np.pi / 6, 2.0])), [0, 0.25, 1])


@pytest.mark.parametrize("mean", [-0.1, 0.0, 0.05, 0.8, 1.55, 1.7])
@pytest.mark.parametrize("sd", [0.03, 0.3, 4.0])
def test_arcsine_moments_match_integration(mean, sd):
    normal = stats.norm(mean, sd)

    def moment(power):
        inside = integrate.quad(lambda x: np.sin(x) ** power * normal.pdf(x), 0, np.pi / 2, epsabs=1e-14)
        return inside[0] + normal.sf(np.pi / 2)

    expected = moment(2), moment(4) - moment(2) ** 2
    np.testing.assert_allclose(back_transformed_moments("arcsine", mean, sd**2), expected, 1e-8, 1e-14)


@pytest.mark.parametrize("mean", [-9.0, -2.0, 0.0, 4.0])
@pytest.mark.parametrize("sd", [0.03, 0.5, 3.0])
def test_logit_moments_match_integration(mean, sd):
    def expectation(function):
        inside = lambda z: function(special.expit(mean + sd * z)) * stats.norm.pdf(z)  # noqa: E731
        return integrate.quad(inside, -12, 12, epsabs=0, epsrel=1e-11)[0]

    first = expectation(lambda share: share)
    expected = first, expectation(lambda share: (share - first) ** 2)
    np.testing.assert_allclose(back_transformed_moments("logit", mean, sd**2), expected, 1e-7)


def test_log_moments_are_lognormal():
    expected = stats.lognorm(0.7, scale=np.exp(1.2)).stats()
    np.testing.assert_allclose(back_transformed_moments("log", 1.2, 0.49), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("name", "slope"), [(None, 1), ("log", np.exp(0.4)), ("arcsine", np.sin(0.8))])
def test_tiny_variances_follow_the_delta_method(name, slope, dtype):
    variances = np.array([0, 1e-20], dtype)
    mean, variance = back_transformed_moments(name, dtype(0.4), variances)
    assert mean.dtype == variance.dtype == dtype
    np.testing.assert_allclose(mean, back_transform(name, 0.4), rtol=1e-6)
    np.testing.assert_allclose(variance, slope**2 * variances, rtol=1e-5)


def test_unknown_transform_is_refused():
    with pytest.raises(ValueError, match="probit"):
        back_transform("probit", 0.0)
    with pytest.raises(ValueError, match="probit"):
        back_transformed_moments("probit", 0.0, 1.0)
