import numpy as np

from hulacli.numerics.herding import herd


def test_herded_points_match_the_covariance_better_than_random_ones():
    sample = np.random.default_rng(0).gamma(4, size=(1500, 4))
    picks = herd(sample, 64)
    errors = [abs(np.cov(each.T) - np.cov(sample.T)).max() for each in (sample[picks], *np.split(sample[:1280], 20))]
    assert len(set(picks)) == 64 and errors[0] < np.median(errors[1:]) / 2
