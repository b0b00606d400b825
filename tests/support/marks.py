"""Cases of a parametrised test that `make test` leaves to CI."""

import pytest


def study_case(*values):
    return pytest.param(*values, marks=pytest.mark.study)


def cluster_case(*values):
    return pytest.param(*values, marks=pytest.mark.cluster)
