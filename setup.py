"""The optional compiled kernels. Everything else is in pyproject.toml."""

from setuptools import Extension, setup

# Plain C, loaded with ctypes. Without a compiler the install goes on, and numpy does their work.
kernels = Extension(
    "parshift.discrete._kernels",
    sources=["parshift/discrete/_kernels.c"],
    extra_compile_args=["-O3"],
    optional=True,
)

setup(ext_modules=[kernels])
