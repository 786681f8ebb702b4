import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from gpusr.runtime.fusion import LEAST_VALUES, fused
from gpusr.runtime.threads import map_ahead, serial_blas


def formula(xp, values, others, counted, scale, level):
    total = values * scale
    total += xp.sqrt(xp.maximum(others - level, 0)) / 3
    return total * counted, counted & (1 - values < others)


@pytest.mark.parametrize("view", [np.s_[...], np.s_[..., 1:, 2:], np.s_[..., ::-1, ::2]])
def test_a_compiled_formula_gives_numpys_bits(view):
    random = np.random.default_rng(0)
    values = random.random((2, 3, 150, 161), np.float32)[view]
    others = random.random((3, 150, 161), np.float32)[view]
    arguments = values, others, others > 0.3, np.float32([1, 2, 5])[:, None, None], 0.2
    assert values.size >= LEAST_VALUES
    for ours, theirs in zip(fused(formula)(*arguments), formula(np, *arguments), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize(
    "wrong",
    [lambda xp, values: (values if values > 0 else -values,), lambda xp, values: (xp.add.reduce(values),)],
)
def test_a_formula_that_branches_or_sums_is_an_error(wrong):
    with pytest.raises(TypeError, match="a fused formula can"):
        fused(wrong)(np.ones((256, 256), np.float32))


def test_blas_gets_its_threads_back_when_the_last_job_ends():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = threads(), serial_blas(), serial_blas()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before


def test_work_ahead_keeps_its_order_and_its_bound():
    def items():
        for number in range(20):
            given.append(number)
            yield number

    given = []
    for number, square in enumerate(map_ahead(lambda each: each**2, items(), 2)):
        assert square == number**2 and len(given) <= number + 2
    assert len(given) == 20
