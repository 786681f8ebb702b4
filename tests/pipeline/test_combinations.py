"""A quick, seeded part of the pairwise sweep of options and inputs. scripts/combinations.py runs any part."""

from itertools import islice

import pytest

from combinations import cases, failures

ROWS = list(islice(cases(), 120))


def is_quick(case):
    return case["backend"] == "cpu" and case["zoom"] < 3 and not case["variance"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", [seed for seed, case in enumerate(ROWS) if is_quick(case)])
def test_a_combination_comes_near_the_truth(seed, tmp_path):
    assert not list(failures(ROWS[seed], seed, tmp_path, {}))


@pytest.mark.quality
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_union_through_a_lens_resumes_on_opengl(opengl, tmp_path):
    case = ROWS[72]
    assert (case["geometry"], case["backend"], case["tiles"]) == ("lens", "gl-gather", "resumed")
    assert not list(failures(case, 72, tmp_path, {}))
