"""The choice of OpenBLAS's kernels. One that the processor cannot run ends the process."""

import os
from unittest import mock

import pytest

from parshift.blas import default_to_widest_kernels

AVX512 = "avx512f avx512cd avx512vl avx512dq avx512bw"


def chosen(opener, **environment):
    with mock.patch.dict(os.environ, environment, clear=True), mock.patch("builtins.open", opener):
        default_to_widest_kernels()
        return os.environ.get("OPENBLAS_CORETYPE")


@pytest.mark.parametrize(
    ("line", "kernels"),
    [
        (f"flags\t\t: sse2 fma avx2 {AVX512}", "SkylakeX"),
        ("flags\t\t: sse2 fma avx2", "Haswell"),
        ("flags\t\t: sse2 fma avx2 avx512f avx512cd", "Haswell"),  # Xeon Phi
        ("flags\t\t: sse2 avx fma4", None),
        ("Features\t: fp asimd", None),  # ARM
    ],
)
def test_the_kernels_are_the_widest_that_the_processor_runs(line, kernels):
    assert chosen(mock.mock_open(read_data=f"processor\t: 0\n{line}\n")) == kernels


def test_the_users_choice_stays():
    opener = mock.mock_open(read_data=f"flags\t\t: fma avx2 {AVX512}\n")
    assert chosen(opener, OPENBLAS_CORETYPE="Zen") == "Zen"


def test_an_unknown_processor_leaves_the_choice_to_openblas():
    assert chosen(mock.Mock(side_effect=FileNotFoundError)) is None
